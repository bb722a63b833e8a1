export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f5f6f4; --card: #fff; --line: #e0e4df; --ink: #1c2522; --quiet: #5c6864;
  --good: #17735c; --tight: #8f5a00; --bad: #b3362c; --delta: #2c5fc4;
  font: 15px/1.5 Inter, system-ui, sans-serif;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #121715; --card: #1a211e; --line: #2e3935; --ink: #e6ece9; --quiet: #9aa8a2;
    --good: #5cc9a9; --tight: #e8b35a; --bad: #f28b80; --delta: #8db2ff;
  }
}
.good { --tone: var(--good) }
.tight { --tone: var(--tight) }
.bad { --tone: var(--bad) }
.idle { --tone: var(--quiet) }

* { box-sizing: border-box }
[hidden], section:empty, p:empty, #others:empty, #invitation:empty { display: none !important }
body { max-width: 76rem; margin: 0 auto; padding: 1.25rem 1.5rem 3rem; background: var(--page); color: var(--ink) }
h1, h2, p, ul { margin: 0; padding: 0 }
h1 { margin-top: 1.25rem; font-size: 1.7rem; font-weight: 600; line-height: 1.25; letter-spacing: -.02em }
h2 { font-size: 1rem; font-weight: 600 }
ul { list-style: none }
p, bdi { overflow-wrap: anywhere }
bdi { white-space: pre-wrap }
header { display: flex; flex-wrap: wrap; align-items: center; gap: .25rem .6rem }
header strong { margin-right: auto; font-size: 1.1rem }
main, .columns > div, .card, .stack, dialog[open] {
  display: grid; grid-template-columns: minmax(0, 1fr); align-content: start; gap: 1rem;
}
main[inert] { opacity: .35; filter: grayscale(1) }
.card, dialog { padding: 1.1rem 1.25rem; border: 1px solid var(--line); border-radius: 14px; background: var(--card) }
.card { gap: .7rem }
.stack { gap: .3rem }
.stack + .stack { margin-top: .7rem; padding-top: .7rem; border-top: 1px solid var(--line) }
.columns { display: grid; grid-template-columns: minmax(0, 1fr) 23rem; gap: 1rem }
.bar { display: flex; flex-wrap: wrap; align-items: center; gap: .5rem }
.bar > :first-child { flex: 1 1 6rem; min-width: 0 }
.quiet { color: var(--quiet); font-size: .9rem }
.toned { color: var(--tone) }
.pill {
  padding: .05rem .6rem; border-radius: 1rem; color: var(--tone); font-size: .85rem; font-weight: 500;
  background: color-mix(in srgb, var(--tone) 11%, transparent);
}

button, select, input, textarea {
  padding: .3rem .75rem; border: 1px solid var(--line); border-radius: 8px;
  background: var(--card); color: inherit; font: inherit; font-size: .9rem;
}
button { cursor: pointer; white-space: nowrap }
button:hover { border-color: var(--quiet) }
button:disabled, button[aria-disabled] { opacity: .5; cursor: default }
button.primary { border-color: var(--good); background: var(--good); color: var(--card); font-weight: 500 }
button.plain { padding: .2rem .4rem; border-color: transparent; background: none; color: var(--good) }
button.plain:hover, a:hover { text-decoration: underline }
textarea { width: 100%; font: .8rem/1.4 ui-monospace, monospace; word-break: break-all; resize: none }
a { color: var(--good); font-weight: 500; text-decoration: none }
summary { cursor: pointer }
:focus-visible { outline: 2px solid var(--delta); outline-offset: 2px }
progress { width: 100%; height: .45rem; border: 0; border-radius: 1rem; overflow: hidden; appearance: none; background: var(--line) }
progress::-webkit-progress-bar { background: none }
progress::-webkit-progress-value { background: var(--good) }
progress::-moz-progress-bar { background: var(--good) }

#connection, #reshape, #notices > div {
  padding: .7rem 1.25rem; border: 1px solid var(--tone); border-radius: 12px;
  background: color-mix(in srgb, var(--tone) 8%, var(--card));
}
#connection { --tone: var(--bad); margin-top: 1rem }
#reshape { --tone: var(--delta) }
#notices { position: fixed; right: 1rem; bottom: 1rem; display: grid; gap: .5rem; max-width: min(32rem, 100vw - 2rem) }

#answers { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(18rem, 100%), 1fr)); gap: 1rem }
#answers h2 { color: var(--quiet); font-weight: 500 }
.verdict { display: flex; flex-wrap: wrap; align-items: baseline; gap: 0 .8rem; font-size: 1.1rem }
.verdict strong { color: var(--tone); font-size: 2.3rem; font-weight: 600; line-height: 1.1; letter-spacing: -.02em }
.seats { display: flex; gap: min(5px, .6%) }
.seats i { flex: 1; height: .6rem; border-radius: 1rem; background: var(--line) }
.seats .needed { background: none; box-shadow: inset 0 0 0 1.5px var(--tone) }
.seats .here { background: color-mix(in srgb, var(--tone) 40%, var(--card)) }
.seats .needed.here { background: var(--tone) }

#peers { display: grid; grid-template-columns: repeat(auto-fit, minmax(6.2rem, 1fr)); gap: 1rem .4rem }
#peers li { display: flex; flex-direction: column; align-items: center; gap: .1rem; text-align: center }
#peers li > bdi { font-weight: 600 }
#peers button { margin-top: auto; padding: .1rem .7rem; border-color: var(--line); color: inherit; font-size: .85rem }
#peers li > :nth-last-child(2):has(+ button) { margin-bottom: .3rem }
#peers .quiet { font-size: .85rem }
.screen {
  display: grid; place-items: center; width: 5.2rem; height: 3.3rem; overflow: hidden;
  border: 2px solid var(--tone); border-radius: 8px 8px 2px 2px;
  background: color-mix(in srgb, var(--tone) 10%, transparent);
}
.keys { width: 6.1rem; height: 5px; margin-bottom: .4rem; border-radius: 1px 1px 6px 6px; background: var(--tone) }
.idle .screen { border-style: dashed; background: none; opacity: .6 }
.idle .keys { opacity: .35 }
.delta { padding: 0 .4rem; border-radius: 1rem; background: var(--delta); color: var(--card); font-size: .75rem; font-weight: 600; white-space: nowrap }
.delta.fresh { animation: arrive .9s cubic-bezier(.2, .8, .2, 1) }
@keyframes arrive { from { transform: translateY(-3rem); opacity: 0 } }
@media (prefers-reduced-motion) { .delta.fresh { animation: none } }
#others { padding-top: .7rem; border-top: 1px solid var(--line) }
#others ul { display: flex; flex-wrap: wrap; align-items: baseline; gap: .3rem 1rem; font-size: .9rem }

#files.dropping { outline: 2px dashed var(--good) }
#uploading { display: grid; grid-template-columns: 1fr 1fr auto; align-items: center; gap: .75rem }
table { width: 100%; border-collapse: collapse }
th { color: var(--quiet); font-size: .8rem; font-weight: 500; text-align: left }
td { height: 2.5rem; border-top: 1px solid var(--line) }
th, td { padding: .2rem 1rem .2rem 0 }
td:first-child { width: 100% }
td + td { color: var(--quiet); font-size: .9rem; font-variant-numeric: tabular-nums; white-space: nowrap }
th:last-child, td:last-child { padding-right: 0; text-align: right }
.empty { padding: 2rem 0; color: var(--quiet); text-align: center }
.pages { margin-top: .7rem }
dialog { width: min(42rem, 100vw - 2rem); max-width: none; color: inherit }
dialog::backdrop { background: #0007 }

@media (max-width: 58rem) { .columns { grid-template-columns: minmax(0, 1fr) } }
@media (max-width: 36rem) {
  body { padding: 1rem .75rem 2rem }
  h1 { font-size: 1.35rem }
  .card, dialog { padding: 1rem }
  #listing :is(th, td):nth-child(3) { display: none }
  #versions td + td { white-space: normal }
  th, td { padding-right: .5rem }
  td button.plain { display: block; margin-left: auto }
}
`
