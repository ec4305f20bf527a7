package settings

import (
	"fmt"
	"slices"
	"strings"
)

// Suggest gives the mend for an unknown word: the known one that is closest, or else all of them.
func Suggest(word string, known []string) string {
	if len(known) == 0 {
		return "there are none to choose from"
	}
	known = slices.Sorted(slices.Values(known))
	const longest = 64 // bounds the work on a runaway word
	word = strings.ToLower(word[:min(len(word), longest)])
	closest := slices.MinFunc(known, func(a, b string) int { return distance(word, a) - distance(word, b) })
	if distance(word, closest) <= 1+len(closest)/4 {
		return fmt.Sprintf("did you mean %q?", closest)
	}
	return "use one of: " + strings.Join(known, ", ")
}

// distance counts the letters to add, drop, change or swap to turn a into b.
func distance(a, b string) int {
	cost := make([][]int, len(a)+1)
	for i := range cost {
		cost[i] = make([]int, len(b)+1)
		for j := range cost[i] {
			switch {
			case i == 0 || j == 0:
				cost[i][j] = i + j
			case a[i-1] == b[j-1]:
				cost[i][j] = cost[i-1][j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				cost[i][j] = 1 + min(cost[i-2][j-2], cost[i-1][j], cost[i][j-1])
			default:
				cost[i][j] = 1 + min(cost[i-1][j-1], cost[i-1][j], cost[i][j-1])
			}
		}
	}
	return cost[len(a)][len(b)]
}
