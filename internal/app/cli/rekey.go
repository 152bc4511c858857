package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/keyuse"
)

func rekeyCommand(p app.Process) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rekey",
		Short: "Encrypt every grant with the first of PROXY_ENCRYPTION_KEYS",
		Long: `Encrypt every grant with the first of PROXY_ENCRYPTION_KEYS, and then say which keys are
still needed and which can go. It is safe beside running pods, and can be run again
after an interruption. It rewrites nothing while a running pod has another first key,
and names and leaves alone a record that no key decrypts. The exit code is then 1.`,
	}
	to := cmd.Flags().String("to", "", "fail unless the first key has this `FINGERPRINT`, as doctor and the log show it")
	cmd.RunE = withApp(p, func(cmd *cobra.Command, a *app.App, _ []string) error {
		if a.Settings.EncryptionKeys.Empty() {
			return badInput(errors.New("PROXY_ENCRYPTION_KEYS is not set; make a key with `harvest-proxy keygen`"))
		}
		inspector, err := a.KeyInspector()
		if err != nil {
			return err
		}
		confirmed := cmd.Flags().Changed("to")
		// The flag's value is not repeated, since it may be a key that was given by mistake.
		if confirmed && grant.KeyFingerprint(*to) != inspector.Keys.Encrypts {
			return fmt.Errorf("nothing was rewritten, because the first key is %s and not the one that --to names; "+
				"a changed Secret can take over a minute to arrive", inspector.Keys.Encrypts)
		}
		return rekey(cmd, a, inspector, confirmed)
	})
	return cmd
}

// rekey rewrites the grants, and says what has become of each key. confirmed means that the first key is the intended one.
func rekey(cmd *cobra.Command, a *app.App, inspector *keyuse.Inspector, confirmed bool) error {
	ctx := cmd.Context()
	if err := inspector.NoteUsedKeys(ctx); err != nil {
		return notAllSeen(err)
	}
	var skipped int
	rewritten, rekeyErr := a.Store.Rekey(ctx, reportSkipped(cmd, &skipped))
	if rewritten > 0 {
		a.Log.Info("grants changed", "via", via, "action", "rekey", "grants", rewritten, "key", inspector.Keys.Encrypts)
	}
	podsDiffer := errors.Is(rekeyErr, keyuse.ErrOtherFirstKey)
	if rekeyErr != nil && !podsDiffer {
		return notAllSeen(rekeyErr)
	}
	// Everything is read again, since a pod may have written with an old key meanwhile.
	usage, err := inspector.Usage(ctx)
	if err != nil {
		return notAllSeen(err)
	}
	report := keyReport{usage: usage, obstacle: usage.Obstacle(), confirmed: confirmed}
	if podsDiffer {
		report.obstacle = fmt.Errorf("nothing was rewritten, so keep every key and run this again: %w", rekeyErr)
	}

	// Scripts take two zeros to mean that every key but the first can go, so they are printed only if that is so.
	if rewritten > 0 || skipped > 0 || report.allClear() {
		fmt.Fprintf(cmd.OutOrStdout(), "%d rewritten, %d unreadable\n", rewritten, skipped)
	}
	report.print(cmd.ErrOrStderr())
	return report.obstacle
}

func notAllSeen(err error) error {
	return fmt.Errorf("not every record was seen, so keep the old keys and run this again: %w", err)
}

// A keyReport tells an operator which keys are still needed after a rekey.
type keyReport struct {
	usage keyuse.Usage
	// obstacle is why no key can go yet, or nil.
	obstacle error
	// confirmed means that the operator has named the first key, so no other can be the new one.
	confirmed bool
}

// mayBeNew reports whether key may be waiting to become the first, and not on its way out.
func (r keyReport) mayBeNew(key grant.KeyFingerprint) bool {
	return !r.confirmed && r.usage.NeverUsed(key)
}

// allClear reports whether every key but the first can go.
func (r keyReport) allClear() bool {
	return r.obstacle == nil && !slices.ContainsFunc(r.usage.Keys.Decrypts, r.mayBeNew)
}

func (r keyReport) verdict(key grant.KeyFingerprint) string {
	switch {
	case key == r.usage.Keys.Encrypts:
		return "is first, and is needed"
	case r.usage.InUse(key):
		return "is still needed"
	case r.mayBeNew(key):
		return "has never been seen in use"
	case r.allClear():
		return "can go"
	default:
		return "must stay for now"
	}
}

func (r keyReport) print(w io.Writer) {
	keys := r.usage.Keys
	fmt.Fprintf(w, "PROXY_ENCRYPTION_KEYS here, by fingerprint: %s\n", keys)
	for _, key := range keys.Decrypts {
		fmt.Fprintf(w, "key %s %s (grants under it: %d, pods that encrypt with it: %d)\n",
			key, r.verdict(key), r.usage.Survey.ByKey[key], len(r.usage.Pods.EncryptingWith(key)))
	}
	hasOtherKeys := slices.ContainsFunc(keys.Decrypts, func(key grant.KeyFingerprint) bool { return key != keys.Encrypts })
	switch {
	case r.obstacle != nil:
		// The command's error says what to do.
	case !r.allClear():
		fmt.Fprintf(w, "Drop no key yet. If you have put a new key first, that change has not arrived here: wait, and run this "+
			"again. If %s is meant to be first, run this with --to %[1]s.\n", keys.Encrypts)
	case hasOtherKeys:
		fmt.Fprintf(w, "Pods that report their keys: %d. Those of earlier releases do not, so check them yourself.\n",
			len(r.usage.Pods))
		fmt.Fprintln(w, "Keep a copy of an old key for as long as any backup that was made with it.")
	default:
		fmt.Fprintf(w, "This is the only key here. If you have added another, that change has not arrived: do not drop %s.\n",
			keys.Encrypts)
	}
}
