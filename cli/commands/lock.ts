import type { Verb } from '../context.ts'

export const lock: Verb = () => {}
