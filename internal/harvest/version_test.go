package harvest

import "testing"

func TestOnlyWholeSegmentsCountAsTheAPIsRoot(t *testing.T) {
	for _, c := range []struct{ version, path, prefix, rest string }{
		{"v2", "/v2/users", "/v2", "/users"},
		{"v2", "/api/v2/users", "/api/v2", "/users"},
		{"v2", "/v2", "/v2", ""},
		{"v2", "/v20/users", "", "/v20/users"},
		{"v2", "/users/v2", "", "/users/v2"},
		{"v1", "/v2/users", "", "/v2/users"},
	} {
		v, _ := APIVersionNamed(c.version)
		if prefix, rest := v.CutPrefix(c.path); prefix != c.prefix || rest != c.rest {
			t.Errorf("%+v: got %q and %q", c, prefix, rest)
		}
	}
}

func TestOnlyV1AndV2AreVersions(t *testing.T) {
	for name, want := range map[string]bool{"v1": true, "v2": true, "v3": false, "": false} {
		if v, ok := APIVersionNamed(name); ok != want || (ok && v.Name != name) {
			t.Errorf("%q: got %q, %v", name, v.Name, ok)
		}
	}
}
