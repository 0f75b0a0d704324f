package command

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"
)

// Each script first finds the topic, by following the words that name commands,
// and then offers that topic's commands and flags.

func shellFunction(app *cli.App) string { return "_" + strings.ReplaceAll(app.Name, "-", "_") }

func quoted(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

func quotedPaths(all []topic, separator string) string {
	var paths []string
	for _, t := range all {
		paths = append(paths, quoted(t.path))
	}
	return strings.Join(paths, separator)
}

const bashScript = `%[1]s() {
	local topic=%[2]s word commands flags values files
	local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD-1]}
	# Bash splits --flag=value into three words.
	if [[ $current == = ]]; then
		current=
	elif [[ $previous == = ]]; then
		previous=${COMP_WORDS[COMP_CWORD-2]}
	fi
	for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
		case "$topic $word" in %[3]s) topic+=" $word" ;; esac
	done
	case $topic in
%[4]s	esac
	COMPREPLY=()
	if [[ " $values " == *" $previous "* ]]; then
		return
	elif [[ " $files " == *" $previous "* || -z $commands && $current != -* ]]; then
		compopt -o filenames 2>/dev/null
		mapfile -t COMPREPLY < <(compgen -f -- "$current")
	elif [[ $current == -* ]]; then
		mapfile -t COMPREPLY < <(compgen -W "$flags" -- "$current")
	else
		mapfile -t COMPREPLY < <(compgen -W "$commands" -- "$current")
	fi
}
complete -F %[1]s %[2]s
`

func writeBash(w *strings.Builder, app *cli.App) {
	var cases strings.Builder
	for _, t := range topics(app) {
		var commands, flags, values, files []string
		for _, cmd := range t.VisibleCommands() {
			commands = append(commands, cmd.Name)
		}
		for _, o := range t.options() {
			if flags = append(flags, o.names...); o.takesFile() {
				files = append(files, o.names...)
			} else if o.value != "" {
				values = append(values, o.names...)
			}
		}
		list := func(words []string) string { return quoted(strings.Join(words, " ")) }
		fmt.Fprintf(&cases, "\t%s) commands=%s flags=%s values=%s files=%s ;;\n", quoted(t.path), list(commands), list(flags), list(values), list(files))
	}
	fmt.Fprintf(w, bashScript, shellFunction(app), app.Name, quotedPaths(topics(app), " | "), cases.String())
}

const zshScript = `#compdef %[1]s

local topic=%[1]s word
for word in "${(@)words[2,CURRENT-1]}"; do
	case "$topic $word" in %[2]s) topic+=" $word" ;; esac
done
case $topic in
%[3]sesac
`

var zshEscapes = strings.NewReplacer(`\`, `\\`, "[", `\[`, "]", `\]`, ":", `\:`, `"`, `\"`, "$", `\$`)

func writeZsh(w *strings.Builder, app *cli.App) {
	var cases strings.Builder
	for _, t := range topics(app) {
		fmt.Fprintf(&cases, "%s)\n\t_arguments \\\n", quoted(t.path))
		for _, o := range t.options() {
			for _, name := range o.names {
				fmt.Fprintf(&cases, "\t\t%s \\\n", quoted(zshOption(name, o)))
			}
		}
		fmt.Fprintf(&cases, "\t\t%s ;;\n", quoted(zshOperands(t)))
	}
	fmt.Fprintf(w, zshScript, app.Name, quotedPaths(topics(app), " | "), cases.String())
}

func zshOption(name string, o option) string {
	if o.repeats {
		name = "*" + name
	}
	usage := "[" + zshEscapes.Replace(o.usage) + "]"
	if o.value == "" {
		return name + usage
	}
	action := " "
	if o.takesFile() {
		action = "_files"
	}
	return name + "=" + usage + ":" + zshEscapes.Replace(o.value) + ":" + action
}

func zshOperands(t topic) string {
	var commands []string
	for _, cmd := range t.VisibleCommands() {
		commands = append(commands, cmd.Name+`\:"`+zshEscapes.Replace(cmd.Usage)+`"`)
	}
	if len(commands) == 0 {
		return "*:file:_files"
	}
	return "*:command:((" + strings.Join(commands, " ") + "))"
}

const fishScript = `function %[1]s_at
	set -l topic %[2]s
	for word in (commandline -opc)[2..]
		contains -- "$topic $word" %[3]s; and set topic "$topic $word"
	end
	test "$topic" = "$argv"
end
`

var fishEscapes = strings.NewReplacer(`\`, `\\`, "'", `\'`)

func writeFish(w *strings.Builder, app *cli.App) {
	fmt.Fprintf(w, fishScript, shellFunction(app), app.Name, quotedPaths(topics(app), " "))
	for _, t := range topics(app) {
		complete := fmt.Sprintf("complete -c %s -n '%s_at %s'", app.Name, shellFunction(app), t.path)
		for _, cmd := range t.VisibleCommands() {
			fmt.Fprintf(w, "%s -f -a %s -d '%s'\n", complete, cmd.Name, fishEscapes.Replace(cmd.Usage))
		}
		for _, o := range t.options() {
			fmt.Fprintf(w, "%s%s -d '%s'\n", complete, fishOption(o), fishEscapes.Replace(o.usage))
		}
	}
}

func fishOption(o option) (text string) {
	for _, name := range o.names {
		if long, is := strings.CutPrefix(name, "--"); is {
			text += " -l " + long
		} else {
			text += " -s " + name[1:]
		}
	}
	switch {
	case o.takesFile():
		return text + " -r -F"
	case o.value != "":
		return text + " -x"
	}
	return text
}
