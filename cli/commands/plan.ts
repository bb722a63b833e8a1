import type { Verb } from '../context.ts'

export const plan: Verb = () => {}
