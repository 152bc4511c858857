package settings

import (
	"errors"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/caarlos0/env/v11"

	"harvest-proxy/internal/base/secret"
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

// add notes a fault in a setting. Only the first that is found in each is kept.
func (bad InvalidError) add(name, fault string) {
	if _, noted := bad[name]; !noted {
		bad[name] = fault
	}
}

// require notes a fault in a setting unless ok.
func (bad InvalidError) require(ok bool, name, fault string) {
	if !ok {
		bad.add(name, fault)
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
	ignored := vars.removeIgnored()
	s, err := load(vars, readFiles(vars))
	if err != nil {
		return nil, err
	}
	for _, name := range ignored {
		s.Warnings[name] = ignoredByForwarder
	}
	return s, nil
}

// load builds the settings from the variables and the content of the files that they name. It does no I/O.
func load(given variables, files files) (*Settings, error) {
	s := &Settings{Warnings: InvalidError{}, vars: given, files: files}
	bad := InvalidError{}
	s.checkNames(bad)
	s.refuseLimits(bad)
	values := map[string]string{}
	for _, setting := range All() {
		value := given.get(setting.Name)
		if setting.Secret {
			value = s.secretValue(setting.Name, bad)
		}
		values[setting.Name] = s.cleanValue(setting.Name, value, bad)
	}
	for _, name := range fileSettings() {
		_, read := files[name]
		bad.require(!quoted(strings.TrimSpace(given.get(name))), name, stillQuoted)
		bad.require(read || given.get(name) == "", name, "must name a file that can be read")
	}

	if err := s.parse(values, bad); err != nil {
		return nil, err
	}
	s.readForwarder(bad)
	s.check(bad)
	s.readRedisCredentials(bad)
	if !s.Forwards() {
		s.readGateway(bad)
	}
	if len(bad) > 0 {
		return nil, bad
	}
	return s, nil
}

// parse fills in the fields of s, and notes each value that does not parse. Its error means that a field's tags are wrong.
func (s *Settings) parse(values map[string]string, bad InvalidError) error {
	err := env.ParseWithOptions(s, env.Options{Environment: values})
	failures, _ := errors.AsType[env.AggregateError](err)
	for _, failure := range failures.Errors {
		unparsed, ok := errors.AsType[env.ParseError](failure)
		if !ok {
			return failure
		}
		// The parser's own error may quote the value.
		field, _ := reflect.TypeFor[Settings]().FieldByName(unparsed.Name)
		bad.add(field.Tag.Get("env"), "must be "+field.Tag.Get("want"))
	}
	return nil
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
