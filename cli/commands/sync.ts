import type { Verb } from '../context.ts'

export const sync: Verb = () => {}
