export type Vector = Readonly<Record<string, number>>
