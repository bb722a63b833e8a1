import { pipe } from 'it-pipe'
import type { Progress } from '../../api.ts'
import { InvalidInputError } from '../../errors.ts'
import { MAX_OBJECT_BYTES, SMALL_CHANGE_BYTES } from '../../limits.ts'
import { type CheckpointRow, type Holding, type ObjectRecord, UploadKind } from '../../schema/index.ts'
import { BodyCipher } from '../../sealing/body-cipher.ts'
import { rechunk, sameBytes } from '../../support/bytes.ts'
import { defined } from '../../support/defined.ts'
import { randomId } from '../../support/ids.ts'
import type { BodyReader } from '../body/body-reader.ts'
import { BodyWriter, ContentDigest } from '../body/body-writer.ts'
import { discardUpload, type Upload } from '../body/upload.ts'
import type { Operation } from '../context.ts'
import { chunksOf, firstPatchedStripe, type Source, widened } from './source.ts'
import type { Transaction } from './transaction.ts'

interface StagingInit {
  transaction: Transaction
  base: ObjectRecord
  /** The id of a new upload. A resumed upload keeps its own. */
  writeId: string
  /** Absent for a new body. */
  old: BodyReader | undefined
  source: Source
  /** Set for a patch. */
  offset: number | undefined
  onProgress(progress: Progress): void
}

export interface Staged {
  upload: Upload
  size: number
  roots: Uint8Array
  holdings: Holding[]
}

/** One reading of the source. */
interface Pass {
  stripes: AsyncGenerator<{ index: number; plaintext: Uint8Array }>
  /** Bytes read from the source so far. */
  readBytes: number
  /** The object's size, counting the stripes so far. */
  size: number
}

/** Stages the content of a put or a patch. Where an earlier try left a checkpoint that still fits, it goes on from there. */
export class Staging {
  constructor(
    private readonly operation: Operation,
    private readonly init: StagingInit,
  ) {}

  async run(): Promise<Staged> {
    const { context } = this.operation
    const { base, transaction, old, source } = this.init
    if (!old) transaction.transfer.growTo(source.size ?? 0)
    await context.checkpoints?.written
    const checkpoint = context.checkpoints?.get(base.objectId)
    if (checkpoint) {
      const staged = await this.#resume(checkpoint)
      if (staged) return staged
      // Name no attempt, so that the peers keep the upload if it is finished: the earlier try may have gone on to
      // propose it.
      discardUpload(context, base.objectId, { writeId: checkpoint.writeId })
    }
    return this.#start()
  }

  async #start(): Promise<Staged> {
    const { context, keyring } = this.operation
    const { transaction, base, writeId, old } = this.init
    const pass = this.#read()
    const bodyId = old ? base.bodyId : randomId(context.random)
    const upload = await transaction.openUpload({
      base,
      writeId,
      bodyId,
      kind: this.#kind,
      growthBytes: this.#growthBytes,
    })
    const cipher = old?.cipher ?? new BodyCipher(keyring, bodyId)
    return this.#write(pass, upload, cipher, new ContentDigest(keyring.keyEpoch))
  }

  /** Gives nothing if the object, the content or the peers are no longer those of the checkpoint. */
  async #resume(checkpoint: CheckpointRow): Promise<Staged | undefined> {
    const { context, keyring } = this.operation
    const { transaction, base, old } = this.init
    const { tree, bodyId } = checkpoint
    if (!tree || checkpoint.term !== context.peers.init.term || checkpoint.baseWriteId !== base.writeId)
      return undefined

    const cipher = old?.cipher ?? new BodyCipher(keyring, bodyId)
    const digest = new ContentDigest(keyring.keyEpoch)
    const pass = this.#read()
    try {
      while (digest.stripeCount < tree.stripeCount) {
        const { done, value } = await pass.stripes.next()
        if (done) return undefined
        digest.add(cipher.digestsOf(context.layout.stripe(value.index), value.plaintext))
        transaction.noteProgress()
      }
      if (!sameBytes(digest.value, tree.contentDigest)) return undefined
      const upload = await transaction.resumeUpload({ base, kind: this.#kind }, checkpoint)
      return upload && (await this.#write(pass, upload, cipher, digest))
    } finally {
      await pass.stripes.return(undefined)
    }
  }

  async #write(pass: Pass, upload: Upload, cipher: BodyCipher, digest: ContentDigest): Promise<Staged> {
    const { transaction, old, source, onProgress } = this.init
    const { from } = upload.init
    let skippedBytes = digest.stripeCount * this.operation.context.layout.stripeBytes
    let [sealedBytes, storedBytes] = [0, 0]
    const report = () => {
      // A patch is widened to whole stripes, which are more than its source.
      const doneBytes = Math.min(skippedBytes + storedBytes, pass.readBytes)
      const skipped = Math.min(skippedBytes, doneBytes)
      onProgress({ doneBytes, totalBytes: source.size, ...(skipped > 0 && { skippedBytes: skipped }) })
    }
    const writer = new BodyWriter(this.operation.context, cipher, old, upload, {
      resumable: { digest, from: from && defined(from.tree) },
      onStored: (contentBytes) => {
        storedBytes += contentBytes
        report()
      },
    })
    if (from) report()
    for await (const { index, plaintext } of pass.stripes) {
      const isSmall = old && !from && sealedBytes < SMALL_CHANGE_BYTES
      const mayChangeBytes = sealedBytes + plaintext.length
      transaction.transfer.growTo(isSmall ? mayChangeBytes : Math.max(mayChangeBytes, source.size ?? 0))
      if (await writer.write(index, plaintext)) sealedBytes += plaintext.length
      else {
        skippedBytes += plaintext.length
        report()
      }
      transaction.noteProgress()
    }
    const tree = await writer.finish(pass.size)
    storedBytes = sealedBytes
    report()
    return { upload, size: pass.size, ...tree }
  }

  get #growthBytes(): number | undefined {
    const { layout } = this.operation.context
    const { source, old, offset = 0 } = this.init
    const [size, oldSize] = [Math.min(offset + (source.size ?? 0), MAX_OBJECT_BYTES), old?.metadata.size ?? 0]
    return size > oldSize ? layout.symbolLength(size) - layout.symbolLength(oldSize) : undefined
  }

  get #kind(): UploadKind {
    return this.init.old ? UploadKind.UPDATE : UploadKind.CREATE
  }

  #read(): Pass {
    const { layout } = this.operation.context
    const { old, offset, source } = this.init
    const { signal } = this.operation
    const patch = old && offset !== undefined ? { old, offset } : undefined
    const firstIndex = patch ? firstPatchedStripe(layout, patch.old, patch.offset) : 0
    async function* stripes() {
      const count = (bytes: number) => {
        pass.readBytes += bytes
      }
      let index = firstIndex
      for await (const plaintext of pipe(
        chunksOf(source, count, signal),
        (chunks) => (patch ? widened(chunks, layout, patch.old, patch.offset) : chunks),
        // An update awaits between hashing a stripe and sealing it, so it needs a copy that cannot change.
        (chunks) => rechunk(chunks, layout.stripeBytes, { lends: !old }),
      )) {
        pass.size = Math.max(pass.size, index * layout.stripeBytes + plaintext.length)
        if (pass.size > MAX_OBJECT_BYTES)
          throw new InvalidInputError(`an object holds at most ${MAX_OBJECT_BYTES} bytes`)
        yield { index: index++, plaintext }
      }
    }
    const pass: Pass = { stripes: stripes(), readBytes: 0, size: patch?.old.metadata.size ?? 0 }
    return pass
  }
}
