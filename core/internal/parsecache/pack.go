package parsecache

import (
	"encoding/binary"

	"go.yaml.in/yaml/v3"
)

// A packed tree is the number of its nodes, and then each node before its children. It passes only
// between processes of one binary, so it has no version, and unpack trusts it.

type packer struct {
	packed []byte
	nodes  int
	line   int
	// anchors has the number of each node that an alias can name. An anchor comes before its aliases.
	anchors map[*yaml.Node]int
}

func pack(root *yaml.Node) []byte {
	p := packer{anchors: map[*yaml.Node]int{}}
	p.add(root)
	return append(binary.AppendVarint(nil, int64(p.nodes)), p.packed...)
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
		p.add(child)
	}
}

// An unpacker makes a tree from three large allocations, which leave no holes in the heap when they are freed.
type unpacker struct {
	packed []byte
	texts  string // the same bytes
	at     int
	line   int
	nodes  []yaml.Node
	// children is the room that is left for the nodes' Content.
	children []*yaml.Node
}

func unpack(packed []byte) *yaml.Node {
	u := unpacker{packed: packed, texts: string(packed)}
	count := u.number()
	u.nodes, u.children = make([]yaml.Node, 0, count), make([]*yaml.Node, count)
	return u.node()
}

func (u *unpacker) node() *yaml.Node {
	u.nodes = u.nodes[:len(u.nodes)+1]
	node := &u.nodes[len(u.nodes)-1]
	node.Kind, node.Style = yaml.Kind(u.number()), yaml.Style(u.number())
	u.line += u.number()
	node.Line, node.Column = u.line, u.number()
	if count := u.number(); count > 0 {
		node.Content, u.children = u.children[:count:count], u.children[count:]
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

func (u *unpacker) number() int {
	number, size := binary.Varint(u.packed[u.at:])
	u.at += size
	return int(number)
}

func (u *unpacker) text() string {
	length := u.number()
	if length == 0 {
		return "" // an empty slice of texts would keep all of it in memory
	}
	u.at += length
	return u.texts[u.at-length : u.at]
}
