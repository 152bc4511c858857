package settings

import (
	"errors"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/caarlos0/env/v11"

	"harvest-proxy/internal/secret"
)

// InvalidError maps the name of each bad setting to what is wrong with it. It holds
// no values, since any of them may be a misplaced secret.
type InvalidError map[string]string

func (bad InvalidError) Error() string {
	text := "bad settings:"
	for _, name := range slices.Sorted(maps.Keys(bad)) {
		text += "\n  " + name + ": " + bad[name]
	}
	return text
}

// require notes a setting as bad unless ok. The first fault found in it stands.
func (bad InvalidError) require(ok bool, name, fault string) {
	if _, noted := bad[name]; !ok && !noted {
		bad[name] = fault
	}
}

// Load reads the settings from environ, which is in the form of os.Environ. An
// empty variable counts as unset. Its error is an InvalidError.
func Load(environ []string) (*Settings, error) {
	vars, bad := env.ToMap(environ), InvalidError{}
	fields := reflect.TypeFor[Settings]()
	for field := range fields.Fields() {
		if field.Type == reflect.TypeFor[secret.Value]() {
			readFileTwin(vars, field.Tag.Get("env"), bad)
		}
	}

	var s Settings
	failures, _ := errors.AsType[env.AggregateError](env.ParseWithOptions(&s, env.Options{Environment: vars}))
	for _, failure := range failures.Errors {
		unparsed, ok := errors.AsType[env.ParseError](failure)
		if !ok {
			return nil, failure
		}
		field, _ := fields.FieldByName(unparsed.Name)
		bad.require(false, field.Tag.Get("env"), "must be "+field.Tag.Get("want"))
	}
	s.check(bad)
	if len(bad) > 0 {
		return nil, bad
	}
	return &s, nil
}

// LoadOpsListen reads PROXY_OPS_LISTEN, whatever may be wrong with the other settings.
func LoadOpsListen(environ []string) (Address, error) {
	const name = "PROXY_OPS_LISTEN"
	s, err := Load([]string{name + "=" + env.ToMap(environ)[name]})
	if err != nil {
		return "", err
	}
	return s.OpsListen, nil
}

func readFileTwin(vars map[string]string, name string, bad InvalidError) {
	twin := name + "_FILE"
	if vars[twin] == "" {
		return
	}
	bad.require(vars[name] == "", twin, "cannot be set together with "+name)
	content, err := os.ReadFile(vars[twin])
	bad.require(err == nil, twin, "must name a file that can be read")
	vars[name] = strings.TrimRight(strings.TrimPrefix(string(content), "\uFEFF"), "\r\n")
	// An empty key file must not quietly turn sealing off.
	bad.require(vars[name] != "", twin, "names an empty file")
}
