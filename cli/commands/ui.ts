import type { Verb } from '../context.ts'

export const ui: Verb = () => {}
