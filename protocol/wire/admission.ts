import { type Configuration, mayCoordinate, termOf } from '../configuration.ts'
import { RefusalReason, type Request } from '../schema/index.ts'
import { ENVELOPE_FIELDS, type Kind, NEIGHBOUR_KINDS } from './messages.ts'
import { Refusal } from './refusal.ts'

const ENVELOPE: ReadonlySet<string> = new Set(ENVELOPE_FIELDS)
const OPEN_TO_STORAGE: ReadonlySet<Kind> = new Set(['hello', 'ping', 'nudge'])
/** Accepted in any term, since none is a vote. Refusing `abandon` would leave a lease that holds up the next writer. */
const OF_ANY_TERM: ReadonlySet<Kind> = new Set(['hello', 'nudge', 'abandon', ...NEIGHBOUR_KINDS])

export function notAMember(): Refusal {
  return new Refusal(RefusalReason.NOT_ALLOWED, 'it does not know this node as a member of its store')
}

/** Checks the sender, the store and the term of a request, and returns what it asks for. */
export function admit(configuration: Configuration, senderId: string, request: Request): Kind {
  const sender = configuration.members.find(({ id }) => id === senderId)
  if (!sender || request.storeId !== configuration.storeId) throw notAMember()
  const kind = kindOf(request)
  if (request.term !== termOf(configuration) && !OF_ANY_TERM.has(kind)) {
    throw new Refusal(
      RefusalReason.OTHER_TERM,
      `it has configuration ${termOf(configuration)}, not ${request.term}`,
    )
  }
  if (!mayCoordinate(sender) && !OPEN_TO_STORAGE.has(kind)) {
    throw new Refusal(RefusalReason.NOT_ALLOWED, 'it knows this node as a member that only stores')
  }
  return kind
}

export function kindOf(request: Request): Kind {
  const [kind, ...more] = (Object.keys(request) as Kind[]).filter(
    (key) => !ENVELOPE.has(key) && request[key] !== undefined,
  )
  if (kind === undefined || more.length > 0) {
    throw new Refusal(RefusalReason.MALFORMED, 'a request must ask for exactly one thing that the peer knows')
  }
  return kind
}
