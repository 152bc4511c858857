package harvest

import (
	"slices"
	"strings"
	"testing"
)

func TestOnlyHarvestsOwnHostsAreRecognized(t *testing.T) {
	for host, want := range map[string]string{
		"api.harvestapp.com":     "api.harvestapp.com",
		"Acme-2.HarvestApp.com.": "acme-2.harvestapp.com",
		"ID.getharvest.com.":     "id.getharvest.com",
	} {
		if got := OwnHost(host); got != want {
			t.Errorf("%q: got %q, want %q", host, got, want)
		}
	}
	for _, host := range []string{
		"", "harvestapp.com", ".harvestapp.com", "-a.harvestapp.com", "a.b.harvestapp.com", "www.getharvest.com",
		"api.harvestapp.com.example", "api.harvestapp-com", "apiharvestapp.com", "api.harvestapp.com..",
		"api.harvestapp.com:443", "api.harvestapp.com\n", strings.Repeat("a", 64) + ".harvestapp.com",
	} {
		if got := OwnHost(host); got != "" {
			t.Errorf("%q was taken for %q", host, got)
		}
	}
}

func TestEachVersionsOwnPathsAreAmongThoseThatClientsUse(t *testing.T) {
	for _, v := range apiVersions {
		if !slices.Contains(TokenPaths, v.TokenPath) {
			t.Errorf("%s: TokenPaths lacks %s", v.Name, v.TokenPath)
		}
		if v.NeedsAccount() && !slices.Contains(AccountsPaths, v.AccountsPath) {
			t.Errorf("%s: AccountsPaths lacks %s", v.Name, v.AccountsPath)
		}
	}
}
