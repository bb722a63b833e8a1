import type { ReadWriteCode } from '../../codec/code.ts'
import { createCode } from '../../codec/create.ts'
import type { Configuration } from '../configuration.ts'
import type { Clock, Environment, Log, Random } from '../environment.ts'
import { Consensus } from './consensus.ts'
import { KeyHolder } from './key-holder.ts'
import { Layout } from './layout.ts'
import type { Link } from './link.ts'
import { Peers } from './peers.ts'

/** What the parts of a coordinator share. */
export interface Context {
  configuration: Configuration
  code: ReadWriteCode
  layout: Layout
  peers: Peers
  consensus: Consensus
  keys: KeyHolder
  clock: Clock
  random: Random
  log: Log
}

export function createContext(
  configuration: Configuration,
  links: readonly Link[],
  ownSlot: number | undefined,
  { clock, random, log }: Pick<Environment, 'clock' | 'random' | 'log'>,
): Context {
  const peers = new Peers(configuration.code, links, ownSlot, clock)
  return {
    configuration,
    code: createCode(configuration.code, { random }),
    layout: new Layout(configuration),
    peers,
    consensus: new Consensus(peers, clock, random),
    keys: new KeyHolder(configuration, peers, clock, random),
    clock,
    random,
    log,
  }
}
