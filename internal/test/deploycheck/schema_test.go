package deploycheck

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/testrig"
)

const schemaFile = chart + "/values.schema.json"

// gatewaySettings returns the names that the chart sets itself. The schema knows them, and refuses them with the reason.
func gatewaySettings() (names []string) {
	for _, setting := range settings.All() {
		if strings.HasPrefix(setting.Name, "PROXY_GATEWAY_") {
			names = append(names, setting.Name)
		}
	}
	return names
}

// offeredSettings returns the names that the chart should take in "settings".
func offeredSettings() []string {
	// Besides its own, the proxy reads these through Go. The two URLs hold a secret only sometimes.
	names := []string{"GOMAXPROCS", "GOMEMLIMIT", "HTTPS_PROXY", "NO_PROXY", "SSL_CERT_FILE", "REDIS_URL", "PROXY_WEBHOOK_URL"}
	for _, setting := range settings.All() {
		if setting.Secret {
			names = append(names, setting.Name+"_FILE")
		} else if setting.Name != "PROXY_CONNECT_LISTEN" && setting.Name != "PROXY_PUBLIC_URL" {
			names = append(names, setting.Name)
		}
	}
	slices.Sort(names)
	return slices.DeleteFunc(names, func(name string) bool { return slices.Contains(gatewaySettings(), name) })
}

func TestSchemaKnowsEachSetting(t *testing.T) {
	var schema struct {
		Definitions struct {
			Settings struct{ Properties map[string]json.RawMessage }
		}
	}
	testrig.Must(0, json.Unmarshal([]byte(readFile(schemaFile)), &schema))
	known := schema.Definitions.Settings.Properties
	for _, name := range slices.Concat(offeredSettings(), gatewaySettings()) {
		if known[name] == nil {
			t.Errorf("deploy/helm/values.schema.json lacks %s", name)
		}
		delete(known, name)
	}
	for name := range known {
		t.Errorf("deploy/helm/values.schema.json should not offer %s", name)
	}
}

// proxyTakes reports whether the proxy can start with this value, given whatever other settings and files suit it.
func proxyTakes(t *testing.T, name, value string) bool {
	if name == "GOMEMLIMIT" {
		// Go's runtime reads this one, before the program starts.
		cmd := exec.CommandContext(t.Context(), testrig.Program("harvest-proxy"), "version")
		cmd.Env = []string{"GOMEMLIMIT=" + value, "GOGC=off"}
		return cmd.Run() == nil
	}
	companions := []string{"PROXY_ALLOW_REMOTE=true", "HARVEST_API_VERSION=v1"}
	modes := []string{"standalone"}
	if name == "REDIS_URL" {
		modes = append(modes, "sentinel", "cluster")
	}
	for _, mode := range modes {
		_, err := settings.Load(append(companions, "REDIS_MODE="+mode, name+"="+value))
		faults, _ := errors.AsType[settings.InvalidError](err)
		fault := faults[name]
		onlyTheFileIsMissing := fault == "must name a file that can be read" && couldBeAPath(value)
		if fault == "" || onlyTheFileIsMissing {
			return true
		}
	}
	return false
}

// couldBeAPath asks the proxy about a folder, whose name it checks like a file's but does not open.
func couldBeAPath(value string) bool {
	_, err := settings.Load([]string{"PROXY_CA_DIR=" + value})
	return err == nil
}

// mutationParts are what a mutation puts into a value.
var mutationParts = append(strings.Split("01259.,:/-+=_@#?%&*[]{}\"'“\\ \t\n\v\u0085\u00a0\ufeff\u0301\x01smhnuµμdBiKxZé٣", ""),
	"00", "ms", "%2F", "%25", "//", "::", "24h", "off", "true")

// mutate makes one to three small changes to value.
func mutate(random *rand.Rand, value string) string {
	parts := strings.Split(value, "")
	for range 1 + random.IntN(3) {
		start := random.IntN(len(parts) + 1)
		end := min(start+random.IntN(3), len(parts))
		var inserted []string
		if random.IntN(4) > 0 {
			inserted = append(inserted, mutationParts[random.IntN(len(mutationParts))])
		}
		parts = slices.Replace(parts, start, end, inserted...)
	}
	return strings.Join(parts, "")
}

// candidates returns the examples of every form, and mutations of this form's.
func candidates(name string, own form) []any {
	values := []any{"", " ", "\n", true, false, 0, 1, 2, 15, -1, 255, 256, 1 << 40}
	for _, other := range slices.Sorted(maps.Keys(forms)) {
		for _, example := range slices.Concat(forms[other].good, forms[other].bad) {
			if !slices.Contains(values, any(example)) {
				values = append(values, example)
			}
		}
	}
	mutations := 1000
	if name == "GOMEMLIMIT" {
		// Each of these starts a process.
		mutations = 200
	}
	// Settings that share a form get different mutations.
	random := rand.New(rand.NewPCG(uint64(crc32.ChecksumIEEE([]byte(name))), 0))
	examples := slices.Concat(own.good, own.good, own.bad)
	for range mutations {
		values = append(values, mutate(random, examples[random.IntN(len(examples))]))
	}
	return values
}

// This uses the library with which Helm checks values, since running Helm for each value would take hours.
func TestSchemaAgreesWithTheProxyOnEachValuesForm(t *testing.T) {
	schema := testrig.Must(jsonschema.NewCompiler().Compile(schemaFile))
	for _, name := range offeredSettings() {
		t.Run(name, func(t *testing.T) {
			own, found := forms[name]
			if !found {
				t.Fatal("forms has no examples for this setting")
			}
			schemaTakes := func(value any) bool {
				values := map[string]any{name: value}
				shared := schema.Validate(map[string]any{"settings": values}) == nil
				standalone := schema.Validate(map[string]any{"standalone": map[string]any{"settings": values}}) == nil
				if shared != standalone {
					t.Errorf("settings and standalone.settings differ about %#v", value)
				}
				return shared
			}
			for _, value := range own.good {
				if !proxyTakes(t, name, value) {
					t.Errorf("the proxy refuses the good example %q", value)
				}
			}
			for _, value := range own.bad {
				if proxyTakes(t, name, value) || schemaTakes(value) {
					t.Errorf("the proxy or the schema takes the bad example %q", value)
				}
			}
			if !schemaTakes(nil) || schemaTakes([]any{"a"}) || schemaTakes(map[string]any{}) || schemaTakes(1.5) {
				t.Error("the schema should take null, and no list, map or fraction")
			}
			for _, value := range candidates(name, own) {
				text := fmt.Sprint(value)
				byProxy := proxyTakes(t, name, text)
				bySchema := schemaTakes(value)
				if byProxy && !bySchema {
					t.Errorf("the schema refuses %#v, which the proxy takes", value)
				}
				if bySchema && !byProxy && (own.beyondForm == nil || !own.beyondForm(text)) {
					t.Errorf("the schema takes %#v, which the proxy refuses", value)
				}
			}
		})
	}
}
