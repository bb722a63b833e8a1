// What sync's `Seal` gets in place of AES-GCM, which would take a tenth of a run. It hides nothing and checks nothing.
export { keyedHash, NONCE_BYTES, TAG_BYTES } from '../../../dist/protocol/sealing/cipher.js'

import { NONCE_BYTES, TAG_BYTES } from '../../../dist/protocol/sealing/cipher.js'

const [nonce, tag] = [Buffer.alloc(NONCE_BYTES), Buffer.alloc(TAG_BYTES)]

export const encrypt = (_key, _context, plaintext) => ({ nonce, tag, ciphertext: plaintext })

export const decrypt = (_key, _context, _parts, ciphertext) => ciphertext
