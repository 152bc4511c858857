package seen

import (
	"slices"
	"strconv"
	"testing"
)

func TestEachNamePassesOnce(t *testing.T) {
	var s Set
	if got := Filter(&s, []int{1, 2, 1, 3}, strconv.Itoa); !slices.Equal(got, []int{1, 2, 3}) {
		t.Errorf("got %v", got)
	}
	many := make([]int, 100_000)
	for i := range many {
		many[i] = i
	}
	if got := Filter(&s, many, strconv.Itoa); len(got) != len(many)-3 {
		t.Errorf("%d of %d passed, of which 3 were repeats", len(got), len(many))
	}
}
