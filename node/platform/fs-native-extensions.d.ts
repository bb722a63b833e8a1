// The version that runs on Node 20 ships no types.
declare module 'fs-native-extensions' {
  export function tryLock(descriptor: number, options?: { shared?: boolean }): boolean
  export function sparseSync(descriptor: number): void
  export function swapSync(a: string, b: string): void
}
