package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/settings"
)

// settingsTopic is the page that "harvest-proxy help settings" prints. It runs nothing.
func settingsTopic() *cobra.Command {
	var page strings.Builder
	page.WriteString(`Settings come from the environment. Those marked * can be given as a file instead, under
their name plus _FILE. docs/reference.md has the details, and "harvest-proxy doctor" checks them.

`)
	table := newTable(&page)
	for _, s := range settings.All() {
		if s.Secret {
			s.Name += " *"
		}
		if s.Default != "" {
			s.About += " (default " + s.Default + ")"
		}
		fmt.Fprintf(table, "  %s\t%s\n", s.Name, s.About)
	}
	// Writing to a Builder cannot fail.
	_ = table.Flush()
	return &cobra.Command{Use: "settings", Short: "The settings, with their defaults", Long: page.String()}
}
