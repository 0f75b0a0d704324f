// Package spell finds the word that a user probably meant.
package spell

import "strings"

// Nearest returns the known word closest to word, and whether it is close
// enough to be what was meant. Case is ignored, the earlier word wins a tie,
// and an abbreviation of three letters or more counts as one slip.
func Nearest(word string, known []string) (nearest string, likely bool) {
	typed := strings.ToLower(word)
	least := 0
	for i, candidate := range known {
		lower := strings.ToLower(candidate)
		slips := distance([]rune(typed), []rune(lower))
		if len(typed) >= 3 && strings.HasPrefix(lower, typed) {
			slips = min(slips, 1)
		}
		if i == 0 || slips < least {
			nearest, least = candidate, slips
		}
	}
	return nearest, len(known) > 0 && least <= (max(len(word), len(nearest))+1)/3
}

// Hint ends a message about an unknown word: with the word probably meant, or
// else with all the choices. Each is shown after prefix, such as "--".
func Hint(word string, known []string, prefix string) string {
	if nearest, likely := Nearest(word, known); likely {
		return "did you mean " + prefix + nearest + "?"
	}
	shown := make([]string, len(known))
	for i, choice := range known {
		shown[i] = prefix + choice
	}
	return "use " + Or(shown)
}

// Or lists choices as in "a, b or c".
func Or(choices []string) string {
	last := len(choices) - 1
	if last < 1 {
		return strings.Join(choices, "")
	}
	return strings.Join(choices[:last], ", ") + " or " + choices[last]
}

// distance counts the insertions, deletions, replacements and swaps of
// neighbors that turn a into b.
func distance(a, b []rune) int {
	older, previous, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range a {
		older, previous, row = previous, row, older
		row[0] = i + 1
		for j := range b {
			replace := previous[j]
			if a[i] != b[j] {
				replace++
			}
			row[j+1] = min(replace, previous[j+1]+1, row[j]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
	}
	return row[len(b)]
}
