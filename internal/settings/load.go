package settings

import (
	"errors"
	"maps"
	"reflect"
	"slices"
	"strings"

	"harvest-proxy/internal/secret"

	"github.com/caarlos0/env/v11"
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

// variables are the environment, in which any value may be a secret.
type variables map[string]secret.Value

func (vs variables) get(name string) string { return vs[name].Reveal() }

// Load reads the settings from environ, which is in the form of os.Environ. An
// empty variable counts as unset. Its error is an InvalidError.
func Load(environ []string) (*Settings, error) {
	vars := variables{}
	for name, value := range env.ToMap(environ) {
		vars[name] = secret.New(value)
	}
	return load(vars, readFiles(vars))
}

func load(given variables, files files) (*Settings, error) {
	s, vars, bad := &Settings{Doubts: InvalidError{}, vars: given, files: files}, map[string]string{}, InvalidError{}
	s.checkNames(bad)
	for _, setting := range All() {
		value := given.get(setting.Name)
		if setting.Secret {
			value = s.secretOf(setting.Name, bad)
		}
		vars[setting.Name] = s.tidied(setting.Name, value, bad)
	}
	for _, name := range fileSettings() {
		_, read := files[name]
		bad.require(!quoted(strings.TrimSpace(given.get(name))), name, inQuotes)
		bad.require(read || given.get(name) == "", name, "must name a file that can be read")
	}

	failures, _ := errors.AsType[env.AggregateError](env.ParseWithOptions(s, env.Options{Environment: vars}))
	for _, failure := range failures.Errors {
		unparsed, ok := errors.AsType[env.ParseError](failure)
		if !ok {
			return nil, failure
		}
		field, _ := reflect.TypeFor[Settings]().FieldByName(unparsed.Name)
		bad.require(false, field.Tag.Get("env"), "must be "+field.Tag.Get("want"))
	}
	s.check(bad)
	s.readLogin(bad)
	if len(bad) > 0 {
		return nil, bad
	}
	return s, nil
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
