import type { Verb } from '../context.ts'

export const demo: Verb = (program, context) => {
  program
    .command('demo')
    .description('see it all work, on a throwaway mesh')
    .action(async () => {
      const { runDemo } = await import('../demo-story.ts')
      await runDemo(context)
    })
}
