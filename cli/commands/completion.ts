import type { Verb } from '../context.ts'

export const completion: Verb = () => {}
