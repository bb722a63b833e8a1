import { createHash } from 'node:crypto'

const signatureOf = (id, message) => createHash('sha256').update(id).update(message).digest()
const labelOf = (id, { keyEpoch, slot }) => `${id}/${keyEpoch}/${slot}/`

/** The twin of a key pair: it tells who signed, and for whom a share or key is, and keeps no secret. */
export function identityOf(id) {
  return {
    id,
    checkId() {},
    sign: async (message) => signatureOf(id, message),
    verify: async (signer, message, signature) => signatureOf(signer, message).equals(signature),
    sealShare: async (share, to, place) => labelOf(to, place) + Buffer.from(share).toString('hex'),
    async openShare(sealed, place) {
      if (!sealed.startsWith(labelOf(id, place))) throw new Error("a share was opened that is another's")
      return Buffer.from(sealed.slice(labelOf(id, place).length), 'hex')
    },
    sealKey: async (key, to, context) => Buffer.concat([signatureOf(to, context), key]),
    async openKey(sealed, context) {
      const label = signatureOf(id, context)
      return label.equals(sealed.subarray(0, label.length)) ? sealed.subarray(label.length) : undefined
    },
  }
}
