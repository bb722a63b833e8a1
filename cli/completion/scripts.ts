/** Each script asks the installed rwmesh at every Tab, so a saved copy stays right after an upgrade. */
export const SCRIPTS = {
  bash: `# In ~/.bashrc: eval "$(rwmesh completion bash)"
_rwmesh() {
  local kind word
  COMPREPLY=()
  {
    read -r kind
    while read -r word _; do COMPREPLY+=("$word"); done
  } < <(rwmesh __complete -- "\${COMP_WORDS[@]:1:COMP_CWORD-1}" "$2" 2>/dev/null)
  # The bash of macOS has no compopt, and offers files whenever nothing else fits.
  [[ $kind == files ]] || compopt +o default 2>/dev/null
  return 0
}
complete -o default -F _rwmesh rwmesh
`,
  zsh: `#compdef rwmesh
# In ~/.zshrc, after compinit: eval "$(rwmesh completion zsh)"
_rwmesh() {
  local -a lines
  lines=("\${(@f)$(rwmesh __complete -- "\${(@)words[2,CURRENT]}" 2>/dev/null)}")
  if [[ $lines[1] == files ]]; then
    compset -P '--*='
    _files
  else
    lines=("\${(@)lines[2,-1]/$'\\t'/:}")
    _describe rwmesh lines
  fi
}
if [[ $funcstack[1] == _rwmesh ]]; then _rwmesh "$@"; else compdef _rwmesh rwmesh; fi
`,
  fish: `# rwmesh completion fish > ~/.config/fish/completions/rwmesh.fish
function __rwmesh_complete
    set -l before (commandline -opc)
    set -l current (commandline -ct)
    set -l lines (rwmesh __complete -- $before[2..-1] "$current" 2>/dev/null)
    if test "$lines[1]" = files
        set -l flag (string match -r -- '^--[^=]*=' "$current")
        printf "$flag%s\\n" (__fish_complete_path (string replace -r -- '^--[^=]*=' '' "$current"))
    else
        string join \\n -- $lines[2..-1]
    end
end
complete -c rwmesh -f -a '(__rwmesh_complete)'
`,
}
