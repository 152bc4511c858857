package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"harvest-proxy/internal/base/text"
)

// installUsageChecks makes cmd and each command below it check its arguments, and suggest a fix for a typo.
func installUsageChecks(cmd *cobra.Command) {
	cmd.Args = checkArguments
	cmd.SetFlagErrorFunc(suggestFlag)
	for _, subcommand := range cmd.Commands() {
		installUsageChecks(subcommand)
	}
}

// checkArguments checks the number of args against cmd.Use, such as "run PROGRAM [ARGUMENT...]".
// Each word after the command's name is required. From the first "[" on, any number of arguments may follow.
func checkArguments(cmd *cobra.Command, args []string) error {
	fixedPart, _, takesMore := strings.Cut(cmd.Use, "[")
	required := strings.Fields(fixedPart)[1:]
	switch {
	case len(args) < len(required):
		return fmt.Errorf("%s is missing: the command is `%s`", required[len(args)], cmd.UseLine())
	case len(args) == len(required), takesMore:
		return nil
	case !cmd.HasSubCommands():
		// The message does not quote the argument, since it may be a token.
		return fmt.Errorf("there are too many arguments: the command is `%s`", cmd.UseLine())
	}
	if meant := nearestCommand(cmd, args[0]); meant != nil {
		return fmt.Errorf("unknown command %q; did you mean `%s`?", args[0], meant.CommandPath())
	}
	return fmt.Errorf("unknown command %q", args[0])
}

// nearestCommand returns the command that typed was probably meant to be, or nil.
// It looks among parent's subcommands first, and then through all commands, breadth first.
func nearestCommand(parent *cobra.Command, typed string) *cobra.Command {
	queue := []*cobra.Command{parent, parent.Root()}
	for len(queue) > 0 {
		group := queue[0]
		queue = queue[1:]
		if meant := nearestSubcommand(group, typed); meant != nil {
			return meant
		}
		for _, cmd := range group.Commands() {
			if cmd.HasSubCommands() {
				queue = append(queue, cmd)
			}
		}
	}
	return nil
}

// nearestSubcommand is nearestCommand for the direct subcommands of group.
func nearestSubcommand(group *cobra.Command, typed string) *cobra.Command {
	var names []string
	for _, cmd := range group.Commands() {
		names = append(names, cmd.Name())
	}
	meant := text.Nearest(typed, names)
	if meant == "" {
		// cobra's suggestions are looser, and include each command's SuggestFor.
		group.SuggestionsMinimumDistance = 2
		if suggestions := group.SuggestionsFor(typed); len(suggestions) > 0 {
			meant = suggestions[0]
		}
	}
	i := slices.Index(names, meant)
	if i < 0 {
		return nil
	}
	return group.Commands()[i]
}

// suggestFlag adds to the error for an unknown flag what was probably meant.
func suggestFlag(cmd *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	if cmd.HasSubCommands() {
		if args := cmd.Flags().Args(); len(args) > 0 {
			// The flag is unknown only because the subcommand before it is.
			return checkArguments(cmd, args)
		}
		return err
	}
	var names []string
	cmd.Flags().VisitAll(func(flag *pflag.Flag) { names = append(names, flag.Name) })
	if meant := text.Nearest(unknown.GetSpecifiedName(), names); meant != "" {
		return fmt.Errorf("%w; did you mean --%s?", err, meant)
	}
	return err
}
