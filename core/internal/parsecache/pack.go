package parsecache

import (
	"encoding/binary"
	"slices"

	"go.yaml.in/yaml/v3"
)

// A packed tree is the number of its nodes, and then each node before its children. It passes only
// between processes of one binary, so it has no version, and an Unpacker trusts it.
//
// The nodes of a large file take 25 times its size. So each small group in a list, such as a variable,
// is packed as a tree of its own. That tree is the Value of one node of packedKind.

// packedKind is none of package yaml's kinds.
const packedKind yaml.Kind = 1 << 16

// maxInnerNodes bounds the groups that are packed on their own.
const maxInnerNodes = 64

type packer struct {
	packed []byte
	nodes  int
	line   int
	// anchors has the number of each node that an alias can name. An anchor comes before its aliases.
	anchors map[*yaml.Node]int
	// inner packs the small groups. It is nil in the packer that does so.
	inner *packer
}

// pack packs a tree that was parsed from textSize bytes.
func pack(root *yaml.Node, textSize int) []byte {
	p := packer{packed: make([]byte, 0, 3*textSize), anchors: map[*yaml.Node]int{}, inner: new(packer)}
	return p.pack(root)
}

// pack returns a packed tree, which is valid until the next call.
func (p *packer) pack(root *yaml.Node) []byte {
	p.packed, p.nodes, p.line = append(p.packed[:0], 0, 0, 0, 0), 0, 0
	p.add(root)
	binary.LittleEndian.PutUint32(p.packed, uint32(p.nodes))
	return p.packed
}

func (p *packer) add(node *yaml.Node) {
	if node.Anchor != "" {
		p.anchors[node] = p.nodes
	}
	p.nodes++
	// Lines are stored as differences, which repeat and so compress well.
	for _, number := range [...]int{int(node.Kind), int(node.Style), node.Line - p.line, node.Column, len(node.Content)} {
		p.packed = binary.AppendVarint(p.packed, int64(number))
	}
	p.line = node.Line
	for _, text := range [...]string{node.Tag, node.Value, node.Anchor, node.LineComment} {
		p.packed = append(binary.AppendVarint(p.packed, int64(len(text))), text...)
	}
	if node.Kind == yaml.AliasNode {
		p.packed = binary.AppendVarint(p.packed, int64(p.anchors[node.Alias]))
	}
	for _, child := range node.Content {
		if p.inner != nil && node.Kind == yaml.SequenceNode && isSmallGroup(child) {
			p.add(&yaml.Node{Kind: packedKind, Line: p.line, Value: string(p.inner.pack(child))})
		} else {
			p.add(child)
		}
	}
}

// isSmallGroup reports whether a node is a group that has few nodes, and no anchor or alias.
func isSmallGroup(group *yaml.Node) bool {
	nodes := 0
	var unsuitable func(*yaml.Node) bool
	unsuitable = func(node *yaml.Node) bool {
		nodes++
		return nodes > maxInnerNodes || node.Anchor != "" || node.Kind == yaml.AliasNode ||
			slices.ContainsFunc(node.Content, unsuitable)
	}
	return group.Kind == yaml.MappingNode && !unsuitable(group)
}

// An Unpacker unpacks one tree at a time, into memory that it uses again for the next.
type Unpacker struct {
	rest     string
	line     int
	nodes    []yaml.Node
	children []*yaml.Node
}

// Item returns an item of a list in a tree from Parse. The node and its children are valid until the next call
// that unpacks, which no list below this item needs.
func (u *Unpacker) Item(item *yaml.Node) *yaml.Node {
	if item.Kind != packedKind {
		return item
	}
	return u.unpack(item.Value)
}

func (u *Unpacker) unpack(packed string) *yaml.Node {
	count := int(binary.LittleEndian.Uint32([]byte(packed[:4])))
	u.rest, u.line = packed[4:], 0
	u.nodes, u.children = slices.Grow(u.nodes[:0], count), slices.Grow(u.children[:0], count)
	return u.node()
}

func (u *Unpacker) node() *yaml.Node {
	u.nodes = append(u.nodes, yaml.Node{Kind: yaml.Kind(u.number()), Style: yaml.Style(u.number())})
	node := &u.nodes[len(u.nodes)-1]
	u.line += u.number()
	node.Line, node.Column = u.line, u.number()
	if first, count := len(u.children), u.number(); count > 0 {
		u.children = u.children[:first+count]
		node.Content = slices.Clip(u.children[first:])
	}
	node.Tag, node.Value, node.Anchor, node.LineComment = u.text(), u.text(), u.text(), u.text()
	if node.Kind == yaml.AliasNode {
		node.Alias = &u.nodes[u.number()]
	}
	for i := range node.Content {
		node.Content[i] = u.node()
	}
	return node
}

func (u *Unpacker) number() int {
	number, size := binary.Varint([]byte(u.rest[:min(len(u.rest), binary.MaxVarintLen32)]))
	u.rest = u.rest[size:]
	return int(number)
}

func (u *Unpacker) text() (text string) {
	if length := u.number(); length > 0 { // even an empty slice of rest would keep all of it in memory
		text, u.rest = u.rest[:length], u.rest[length:]
	}
	return text
}
