import '../os/shim.ts'
import type { PrivateKey } from '@libp2p/interface'
import { peerIdFromPrivateKey } from '@libp2p/peer-id'
import { multiaddr } from '@multiformats/multiaddr'
import { createLibp2p } from 'libp2p'
import { type Configuration, checkConfiguration } from '../../protocol/configuration.ts'
import { NotAllowedError, OutcomeUnknownError, TooFewPeersError } from '../../protocol/errors.ts'
import { memberEntry } from '../../protocol/member/member.ts'
import { normalizeMemberName, printable } from '../../protocol/names.ts'
import { orAborted } from '../../protocol/support/waiting.ts'
import { unpackError } from '../packed-errors.ts'
import { bootstrapRequest } from '../transport/bootstrap.ts'
import { secureLink } from '../transport/secure-link.ts'
import { parseInvitation } from './invitation.ts'

const DIAL_TIMEOUT_MS = 15_000

export interface JoinInit {
  /** From `store.invite()`. */
  invite: string
  name: string
  /** The newcomer's lasting Ed25519 identity. After a failure, try again with the same one. */
  privateKey: PrivateKey
  signal?: AbortSignal
}

/** What `createNode` needs for the newcomer's first start. */
export interface Joined {
  configuration: Configuration
  addresses: Record<string, string[]>
}

/** Redeems an invitation. Noise shows that the inviter is who the invitation names, before the secret is sent. */
export async function joinStore({ invite, name, privateKey, signal }: JoinInit): Promise<Joined> {
  const { storeId, inviterId, addresses, secret } = parseInvitation(invite)
  const request = { id: 0, storeId, term: 0, join: { secret, name: normalizeMemberName(name) } }
  const libp2p = await createLibp2p({ privateKey, ...secureLink() })
  try {
    // The addresses carry no peer id, or libp2p would try them in turn, and one dead address would use up the time.
    const dial = async (address: string) => {
      const connection = await libp2p.dial(multiaddr(address), {
        signal: AbortSignal.timeout(DIAL_TIMEOUT_MS),
      })
      if (connection.remotePeer.toString() !== inviterId) throw new Error('another node answered')
      return connection
    }
    const dialling = Promise.any(addresses.map(dial)).catch(() => {
      throw new TooFewPeersError(
        `the member that made the invitation does not answer at ${addresses.join(', ')}; ` +
          'its node must be running ("rwmesh run --detach") and reachable from here',
        [],
      )
    })
    const connection = await orAborted(dialling, signal)
    const asking = bootstrapRequest(connection, request, { bytesSent: 0, bytesReceived: 0 }).catch(() => {
      throw new OutcomeUnknownError(
        'the inviter went away before it answered; try again with the same invitation',
      )
    })
    const { join, refusal } = await orAborted(asking, signal)
    if (!join)
      throw new NotAllowedError(`the inviter refused: ${printable(refusal?.detail ?? 'it gave no reason')}`)
    if (join.configuration === '')
      throw unpackError({ name: join.errorName, message: printable(join.errorMessage) })

    const configuration: unknown = JSON.parse(join.configuration)
    checkConfiguration(configuration)
    memberEntry(configuration, peerIdFromPrivateKey(privateKey).toString())
    const known = join.addresses.map((member) => [member.name, member.multiaddrs])
    return {
      configuration,
      addresses: { ...Object.fromEntries(known), [memberEntry(configuration, inviterId).name]: addresses },
    }
  } finally {
    await libp2p.stop()
  }
}
