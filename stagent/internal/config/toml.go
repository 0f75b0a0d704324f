package config

import (
	"errors"
	"slices"
	"strings"
	"unicode"

	"github.com/pelletier/go-toml/v2/unstable"
)

// A record is the top level of a file, or one of its tables.
type record struct {
	line    int
	entries []entry
}

// An entry is "key = value", or a header and the lines below it.
type entry struct {
	key string // The parts of a dotted key stay joined: no schema has such a key.
	value
}

type value struct {
	record               // Every value has a line; only tables have entries.
	kind   unstable.Kind // Table for [key], ArrayTable for [[key]].
	text   string        // Of a string, a number or the like.
	items  []value       // Of an array.
}

// parser uses go-toml's syntax tree because its decoder keeps no line numbers.
// The tree is syntax alone: repeated keys are left for bind to find.
type parser struct {
	toml     unstable.Parser
	lineEnds []int
}

func parse(text string) (record, error) {
	var p parser
	for i := range len(text) {
		if text[i] == '\n' {
			p.lineEnds = append(p.lineEnds, i)
		}
	}
	p.toml.Reset([]byte(text))

	var top record
	current := &top
	for p.toml.NextExpression() {
		node := p.toml.Expression()
		if node.Kind == unstable.KeyValue {
			current.entries = append(current.entries, p.entry(node))
			continue
		}
		key, line := p.key(node)
		top.entries = append(top.entries, entry{key, value{record: record{line: line}, kind: node.Kind}})
		current = &top.entries[len(top.entries)-1].record
	}
	if fault, ok := errors.AsType[*unstable.ParserError](p.toml.Error()); ok {
		return record{}, p.explain(text, fault)
	}
	return top, p.toml.Error()
}

func (p *parser) line(offset int) int {
	before, _ := slices.BinarySearch(p.lineEnds, offset)
	return before + 1
}

func (p *parser) key(node *unstable.Node) (key string, line int) {
	var parts []string
	for it := node.Key(); it.Next(); {
		parts = append(parts, string(it.Node().Data))
		line = p.line(int(it.Node().Raw.Offset))
	}
	return strings.Join(parts, "."), line
}

func (p *parser) entry(node *unstable.Node) entry {
	key, line := p.key(node)
	return entry{key, p.value(node.Value(), line)}
}

// value falls back on its parent's line for an array, which has no position.
func (p *parser) value(node *unstable.Node, line int) value {
	if node.Raw.Length > 0 {
		line = p.line(int(node.Raw.Offset))
	}
	v := value{record: record{line: line}, kind: node.Kind, text: string(node.Data)}
	for it := node.Children(); it.Next(); {
		if node.Kind == unstable.InlineTable {
			v.entries = append(v.entries, p.entry(it.Node()))
		} else {
			v.items = append(v.items, p.value(it.Node(), line))
		}
	}
	return v
}

// explain puts the common slips in the user's terms. For `rate = 4M` the parser
// only knows that a number is followed by a letter.
func (p *parser) explain(text string, fault *unstable.ParserError) error {
	offset := int(p.toml.Range(fault.Highlight).Offset)
	line := p.line(offset)
	before := text[strings.LastIndexByte(text[:offset], '\n')+1 : offset]
	after, _, _ := strings.Cut(text[offset:], "\n")
	code, _, _ := strings.Cut(before+after, "#")

	if i := strings.IndexFunc(code, isOddSpace); i >= 0 {
		return errorAt(line, "this line holds the invisible character %U: delete it, or type a plain space", []rune(code[i:])[0])
	}
	if strings.ContainsAny(code, "“”„‘’") {
		return errorAt(line, `TOML does not take curly quotes: use straight ones (")`)
	}
	if strings.HasPrefix(strings.TrimSpace(code), ";") || strings.HasPrefix(strings.TrimSpace(code), "//") {
		return errorAt(line, "this is not a TOML comment: start it with #")
	}
	if bare := unquoted(before, after); bare != "" {
		return errorAt(line, "the value needs quotes: write %q", bare)
	}
	return errorAt(line, `invalid TOML (%s): write key = "value" or a [[table]] header, one to a line`, fault.Message)
}

func isOddSpace(r rune) bool {
	return r > unicode.MaxASCII && (unicode.IsSpace(r) || unicode.Is(unicode.Cf, r))
}

// unquoted returns the value in which a line broke off, if it has no quotes.
func unquoted(before, after string) string {
	if !strings.Contains(before, "=") || strings.Count(before, `"`)%2 != 0 {
		return ""
	}
	starts, ends := "=", "#"
	if strings.ContainsAny(before, "[{") {
		starts, ends = "=,[", "#,]}"
	}
	if end := strings.IndexAny(after, ends); end >= 0 {
		after = after[:end]
	}
	bare := strings.TrimSpace(before[strings.LastIndexAny(before, starts)+1:] + after)
	if strings.ContainsAny(bare, `"'={}]`) {
		return ""
	}
	return bare
}
