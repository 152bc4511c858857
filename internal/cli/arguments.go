package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"harvest-proxy/internal/spelling"
)

// explainMistakes has root and each command below it check its arguments against its usage line.
func explainMistakes(cmd *cobra.Command) {
	cmd.Args = checkArguments
	cmd.SetFlagErrorFunc(suggestFlag)
	for _, below := range cmd.Commands() {
		explainMistakes(below)
	}
}

func checkArguments(cmd *cobra.Command, args []string) error {
	required, _, more := strings.Cut(cmd.Use, "[")
	wanted := strings.Fields(required)[1:]
	switch {
	case len(args) < len(wanted):
		return fmt.Errorf("%s is missing: the command is `%s`", wanted[len(args)], cmd.UseLine())
	case len(args) == len(wanted), more:
		return nil
	case !cmd.HasSubCommands():
		// The argument is not repeated, since it may be a token.
		return fmt.Errorf("there are too many arguments: the command is `%s`", cmd.UseLine())
	}
	if meant := nearestCommand(cmd, args[0]); meant != nil {
		return fmt.Errorf("unknown command %q; did you mean `%s`?", args[0], meant.CommandPath())
	}
	return fmt.Errorf("unknown command %q", args[0])
}

// nearestCommand looks among parent's own commands first, and then at every level.
func nearestCommand(parent *cobra.Command, typed string) *cobra.Command {
	for groups := []*cobra.Command{parent, parent.Root()}; len(groups) > 0; groups = groups[1:] {
		groups[0].SuggestionsMinimumDistance = 2
		var names []string
		for _, cmd := range groups[0].Commands() {
			if names = append(names, cmd.Name()); cmd.HasSubCommands() {
				groups = append(groups, cmd)
			}
		}
		meant := spelling.Nearest(typed, names)
		// cobra's own are looser, and know each command's other names.
		if looser := groups[0].SuggestionsFor(typed); meant == "" && len(looser) > 0 {
			meant = looser[0]
		}
		if i := slices.Index(names, meant); i >= 0 {
			return groups[0].Commands()[i]
		}
	}
	return nil
}

func suggestFlag(cmd *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	if !cmd.HasSubCommands() {
		var names []string
		cmd.Flags().VisitAll(func(flag *pflag.Flag) { names = append(names, flag.Name) })
		if meant := spelling.Nearest(unknown.GetSpecifiedName(), names); meant != "" {
			return fmt.Errorf("%w; did you mean --%s?", err, meant)
		}
	} else if args := cmd.Flags().Args(); len(args) > 0 {
		// The flag is unknown only because the command before it is.
		return checkArguments(cmd, args)
	}
	return err
}
