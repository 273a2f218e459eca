# shellcheck shell=bash
# The words come from the program's own help, so they fit any version and build.
_sm_agent() {
	local word=${COMP_WORDS[COMP_CWORD]} command=${COMP_WORDS[1]} words
	local settings='s/^  --\([a-z0-9-]*\) .*/\1/p' options='s/^  \(--[a-z0-9-]*\) .*/\1/p'
	if [[ $COMP_CWORD == 1 || $command == help ]]; then
		words=$("$1" --help | sed -n '/^Commands:/,/^$/s/^  \([a-z]*\) .*/\1/p')
	elif [[ $word == -* ]]; then
		words=$({ "$1" help "$command" && "$1" help settings; } 2>/dev/null | sed -n "$options")
	elif [[ $command == set || $command == unset || $command == settings ]]; then
		words=$("$1" help settings | sed -n "$settings")
	elif [[ $command == download && $COMP_CWORD == 2 ]]; then
		words='size start pause resume cancel'
	fi
	mapfile -t COMPREPLY < <(compgen -W "${words-}" -- "$word")
}
complete -o default -F _sm_agent sm-agent
