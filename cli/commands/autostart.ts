import type { Verb } from '../context.ts'

export const autostart: Verb = () => {}
