import { InvalidInputError } from '../../protocol/errors.ts'
import { quoted } from '../../protocol/names.ts'

const RESTART_SECONDS = 10

export interface ServiceSpec {
  name: string
  /** The program and its arguments. */
  command: string[]
  environment: Record<string, string>
  /** Where its errors go, unless the manager keeps them itself, as systemd does. */
  errorFile: string
}

export function systemdUnit({ command: [program = '', ...args], environment }: ServiceSpec): string {
  if (/["'\\]/.test(program)) {
    throw new InvalidInputError(
      `systemd cannot run ${quoted(program)}, for the quote or backslash in its path`,
    )
  }
  const word = (text: string) => `"${plain(text).replace(/["\\]/g, '\\$&').replaceAll('%', '%%')}"`
  // Variables are expanded in arguments, but not in the program's path or in other variables.
  const words = [program, ...args.map((arg) => arg.split('$').join('$$'))].map(word)
  return lines(
    '# Written by "rwmesh autostart".',
    '[Unit]',
    'Description=rwmesh node',
    '',
    '[Service]',
    `ExecStart=${words.join(' ')}`,
    ...Object.entries(environment).map(([name, value]) => `Environment=${word(`${name}=${value}`)}`),
    'Restart=on-failure',
    `RestartSec=${RESTART_SECONDS}`,
    '',
    '[Install]',
    'WantedBy=default.target',
  )
}

export function launchdAgent({ name, command, environment, errorFile }: ServiceSpec): string {
  const text = (value: string) =>
    `<string>${plain(value).replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;')}</string>`
  return lines(
    '<?xml version="1.0" encoding="UTF-8"?>',
    '<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">',
    '<!-- Written by "rwmesh autostart". -->',
    '<plist version="1.0">',
    '<dict>',
    `  <key>Label</key>${text(name)}`,
    '  <key>ProgramArguments</key>',
    '  <array>',
    ...command.map((word) => `    ${text(word)}`),
    '  </array>',
    '  <key>EnvironmentVariables</key>',
    '  <dict>',
    ...Object.entries(environment).map(([key, value]) => `    <key>${key}</key>${text(value)}`),
    '  </dict>',
    `  <key>StandardErrorPath</key>${text(errorFile)}`,
    // launchd throttles the CPU and the disk of any other type, and other members wait for this one's answers.
    `  <key>ProcessType</key>${text('Interactive')}`,
    '  <key>RunAtLoad</key><true/>',
    '  <key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>',
    `  <key>ThrottleInterval</key><integer>${RESTART_SECONDS}</integer>`,
    '</dict>',
    '</plist>',
  )
}

/** A script for the Startup folder. Its window closes as soon as the node runs in the background. */
export function startupScript({ command, environment, errorFile }: ServiceSpec): string {
  // Between quotes, cmd treats only `%` as special. No path on Windows has a quote.
  const inQuotes = (text: string) => `"${plain(text).replaceAll('%', '%%')}"`
  // A program takes `\"` for a quote within its argument, as it would in "D:\".
  const words = [...command, '--detach'].map((word) => inQuotes(word.replace(/\\+$/, '$&$&')))
  return lines(
    '@echo off',
    'rem Written by "rwmesh autostart".',
    'setlocal DisableDelayedExpansion',
    'rem The rest of this file is in UTF-8.',
    '"%SystemRoot%\\System32\\chcp.com" 65001 >nul',
    ...Object.entries(environment).map(([name, value]) => `set ${inQuotes(`${name}=${value}`)}`),
    `${words.join(' ')} >nul 2>${inQuotes(errorFile)}`,
  ).replaceAll('\n', '\r\n')
}

function plain(path: string): string {
  if (!/\p{Cc}/u.test(path)) return path
  throw new InvalidInputError(`${quoted(path)} has a control character, which a service file cannot hold`)
}

function lines(...all: string[]): string {
  return `${all.join('\n')}\n`
}
