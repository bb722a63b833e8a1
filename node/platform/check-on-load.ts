// The library's entry points import this first, before any module that would fail with a message of its own.
import { checkAddons } from './addons.ts'
import { checkNodeVersion } from './node-version.ts'

checkNodeVersion()
checkAddons()
