import { ATTRIBUTES } from './attributes.js'
import { DOUBTS } from './doubts.js'
import { MISSED_STEPS } from './missed-steps.js'
import { RACES } from './races.js'
import { REBUILDS } from './rebuilds.js'
import { RESUMES } from './resumes.js'
import { SLOW_LINES } from './slow-lines.js'
import { SPLITS } from './splits.js'
import { checkNoStarvation } from './starvation.js'
import { STORIES } from './stories.js'

/** Every scripted story by its title, the quick ones first. */
export const ALL_STORIES = {
  ...RACES,
  ...STORIES,
  ...ATTRIBUTES,
  ...MISSED_STEPS,
  ...REBUILDS,
  ...DOUBTS,
  ...SPLITS,
  'a large write among small ones': checkNoStarvation,
  ...RESUMES,
  ...SLOW_LINES,
}
