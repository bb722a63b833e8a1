import { expect, test } from 'vitest'
import { checkParameters } from '../../codec/parameters.ts'
import {
  describeRollbacks,
  formatChance,
  rateCode,
  recommendCode,
  tableOfCodes,
} from '../../node/fleet/plan.ts'
import { expectFailure, json, rwmesh } from '../cli/support.ts'

const UPTIMES = [0.3, 0.7, 0.9, 0.99, 1]

function* allCodes(n) {
  for (let k = 1; k <= n; k++) for (let r = k; r <= n; r++) yield { k, r, w: k + n - r, n }
}

/** Goes through every set of peers that may be up. */
function bruteForce({ r, w, n }, uptime) {
  const chances = { readChance: 0, writeChance: 0 }
  for (let set = 0; set < 2 ** n; set++) {
    const up = set.toString(2).replaceAll('0', '').length
    const chance = uptime ** up * (1 - uptime) ** (n - up)
    if (up >= r) chances.readChance += chance
    if (up >= r && up >= w) chances.writeChance += chance
  }
  return chances
}

test.each(UPTIMES)('chances and recommendations at uptime %d are those of brute force', (uptime) => {
  for (let n = 1; n <= 10; n++) {
    const rated = [...allCodes(n)].map((code) => ({ code, ...bruteForce(code, uptime) }))
    for (const { code, readChance, writeChance } of rated) {
      expect(rateCode(code, uptime)).toMatchObject({
        readChance: expect.closeTo(readChance, 12),
        writeChance: expect.closeTo(writeChance, 12),
      })
    }
    const sound = rated.filter(
      ({ code: { r, w }, readChance, writeChance }) =>
        readChance >= 0.99 && writeChance >= 0.9 && r >= 2 && n - r >= 2 && w < n,
    )
    const { code, why } = recommendCode(n, uptime)
    if (sound.length > 0) expect(code).toEqual(sound.at(-1).code)
    else {
      const best = Math.max(...rated.map(({ writeChance }) => writeChance))
      expect(rateCode(code, uptime).writeChance).toBeCloseTo(best, 12)
    }
    expect(why.includes('cheapest')).toBe(sound.length > 0)
  }
})

test('the chances of the largest fleet are those of exact arithmetic', () => {
  let [ways, favourable] = [1n, 0n]
  for (let away = 0n; away <= 25n; away++) {
    favourable += ways * 9n ** (255n - away)
    ways = (ways * (255n - away)) / (away + 1n)
  }
  const { readChance } = rateCode({ k: 205, r: 230, w: 230, n: 255 })
  expect(readChance).toBeCloseTo(Number(favourable / 10n ** 240n) / 1e15, 12)
})

test('every fleet gets a valid code, in a short table', () => {
  for (let n = 1; n <= 255; n++) {
    const uptime = UPTIMES[n % UPTIMES.length]
    const { code } = recommendCode(n, uptime)
    checkParameters(code)
    expect(n - code.r).toBeGreaterThanOrEqual(n === 1 ? 0 : n / 10)
    const codes = tableOfCodes(n, uptime).map((row) => row.code)
    expect(codes).toContainEqual(code)
    expect(codes.length).toBeLessThanOrEqual(9)
  }
})

test('a fleet too small to be safe is told so', () => {
  expect(recommendCode(1).why).toMatch(/lost disk loses everything.*stolen disk reveals/)
  expect(recommendCode(2).why).toMatch(/stolen disk reveals/)
  expect(recommendCode(3).why).not.toMatch(/everything/)
})

test('a chance is never rounded up', () => {
  expect([1, 0.9999999, 0.98999, 0.9, 1e-9].map(formatChance).join(' ')).toBe(
    '100% >99.99% 98.99% 90% <0.01%',
  )
})

test('five peers get the default code, however the uptime is written', async () => {
  const spellings = [[], ['--uptime', '0.9'], ['--uptime', '90'], ['--uptime', '90%'], ['--uptime', '0,9']]
  for (const plan of await Promise.all(spellings.map((args) => json(['plan', '--peers', '5', ...args])))) {
    expect(plan).toMatchObject({ uptime: 0.9, recommended: { k: 2, r: 3, w: 4, n: 5 } })
  }
  expect((await rwmesh(['plan', '--peers', '5'])).stdout).toMatch(
    /^\* +2,3,4,5 +99\.14% +91\.85% +2 +2 +2\.5×$/m,
  )
})

test.each([
  [['--peers', '0'], /1 to 255 peers/],
  [['--peers', '256'], /1 to 255 peers/],
  [['--peers', '5', '--uptime', '101'], /such as 0\.9/],
  [['--peers', '5', '--uptime', '0,9,9'], /such as 0\.9/],
])('plan %j is refused', async (args, message) => {
  expectFailure(await rwmesh(['plan', ...args]), 2, message)
})

test.each([
  [{ k: 1, r: 2, w: 2, n: 3 }, /does no harm.*not noticed at once, and can undo a write/],
  [{ k: 2, r: 3, w: 4, n: 5 }, /does no harm.*more than 1 at a time can undo/],
  [{ k: 3, r: 4, w: 4, n: 5 }, /more than 1 at a time/],
  [{ k: 1, r: 2, w: 1, n: 2 }, /^With r = n, any disk.*may lose writes\.$/],
])('the code %j says what a rollback can still do', (code, words) => {
  expect(describeRollbacks(code).join(' ')).toMatch(words)
})
