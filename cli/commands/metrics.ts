import type { Verb } from '../context.ts'

export const metrics: Verb = () => {}
