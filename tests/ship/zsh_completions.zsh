# Types its argument and a tab into a real zsh, and prints the line that comes of it.
zmodload zsh/zpty
zpty shell zsh -f -i
zpty -w shell 'autoload compinit; compinit -u -D; show() { print "LINE=$BUFFER." }; zle -N show'
zpty -w shell 'bindkey "^X" show; bindkey -r "^X^X"; KEYTIMEOUT=1; print READ""Y'
zpty -r shell output '*READY*'
zpty -w -n shell "$1"$'\t\C-x'
zpty -r shell output '*LINE=vmfsctl*.*'
print -r -- ${${output##*LINE=}%%.*}
zpty -d shell
