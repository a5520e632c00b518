package computed

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"unicode"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/checker"
	"github.com/expr-lang/expr/compiler"
	"github.com/expr-lang/expr/conf"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/parser"
	"github.com/expr-lang/expr/vm"

	"github.com/fieldbridge/fieldbridge/core"
	"github.com/fieldbridge/fieldbridge/internal/userfile"
)

// An expression may use only the part of expr's language that has no loops, ranges or local variables.
// Each node of it is evaluated at most once, so these two limits bound its time and memory.
const (
	maxExpressionBytes = 4096
	maxNodes           = 500
)

// A kind is the type of a value inside an expression. Every number is a float64 there,
// so that no integer wraps around, and a result is the same on 32-bit and 64-bit machines.
type kind string

const (
	kindNumber kind = "number"
	kindBool   kind = "bool"
	kindString kind = "string"
)

// kindOf returns "" for a type that expressions cannot use.
func kindOf(t core.Type) kind {
	switch {
	case t.Numeric():
		return kindNumber
	case t == core.Bool:
		return kindBool
	case t == core.String:
		return kindString
	default:
		return ""
	}
}

// An expression is a user's expression, checked and compiled.
type expression struct {
	program *vm.Program
	kind    kind
	// used has the names of the inputs that appear in the expression.
	used map[string]bool
	// limits counts the comparisons that hysteresis applies to.
	limits int
	// hasCaret says that the expression uses ^, which a C programmer takes for an exclusive or.
	hasCaret bool
}

func checkInputName(name string) error {
	outside := func(r rune) bool { return r != '_' && !unicode.IsLetter(r) && !unicode.IsDigit(r) }
	if name == "" || len(name) > core.MaxName || strings.ContainsFunc(name, outside) {
		return errors.New("may have only letters, digits and _")
	}
	if functions()[name] != nil {
		return errors.New("is the name of a function")
	}
	if tree, err := parser.Parse(name); err == nil {
		if _, ok := tree.Node.(*ast.IdentifierNode); ok {
			return nil
		}
	}
	return errors.New("starts with a digit, or is a word of the expression language")
}

// compile checks an expression against the kinds of its inputs. With a hysteresis,
// it moves each limit by that much, in the direction that keeps the expression true.
func compile(text string, inputs map[string]kind, hysteresis float64) (*expression, error) {
	if strings.TrimSpace(text) == "" {
		return nil, errors.New("it is empty")
	}
	if len(text) > maxExpressionBytes {
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d", len(text), maxExpressionBytes)
	}
	examples := make(map[string]any, len(inputs))
	for name, k := range inputs {
		examples[name] = map[kind]any{kindNumber: 0.0, kindBool: false, kindString: ""}[k]
	}
	config := conf.New(examples)
	config.Functions, config.Builtins = functions(), nil
	tree, err := parser.ParseWithConfig(text, config)
	if err != nil {
		return nil, withAdvice(withPlace(err), text)
	}
	r := rewriter{inputs: inputs, hysteresis: hysteresis, used: map[string]bool{}}
	tree.Node = r.rewrite(tree.Node, 1)
	if r.mistake != nil {
		return nil, withPlace(r.mistake.Bind(tree.Source))
	}
	result, err := checker.Check(tree, config)
	if err != nil {
		return nil, withPlace(err)
	}
	e := &expression{used: r.used, limits: r.limits, hasCaret: r.hasCaret}
	e.kind = map[reflect.Kind]kind{
		reflect.Float64: kindNumber, reflect.Bool: kindBool, reflect.String: kindString,
	}[result.Kind()]
	if e.kind == "" {
		return nil, errors.New("it must always give a number, always a bool or always a string")
	}
	e.program, err = compiler.Compile(tree, config)
	return e, withPlace(err)
}

// withPlace turns one of expr's errors, which has several lines, into one line.
func withPlace(err error) error {
	e, ok := errors.AsType[*file.Error](err)
	if !ok {
		return err
	}
	message := strings.NewReplacer("float64", "number", "\n", " ", "\r", " ").Replace(e.Message)
	if e.Line > 1 {
		return fmt.Errorf("%s (at character %d of its line %d)", message, e.Column+1, e.Line)
	}
	return fmt.Errorf("%s (at character %d)", message, e.Column+1)
}

// withAdvice adds what to write to a mistake in the syntax, if that is a habit from a PLC's language or from C.
func withAdvice(err error, text string) error {
	_, token, found := strings.Cut(err.Error(), `("`) // as in: unexpected token Operator("=")
	token, _, _ = strings.Cut(token, `")`)
	var advice string
	switch lower := strings.ToLower(token); {
	case strings.HasPrefix(err.Error(), "unexpected token EOF"):
		return errors.New(strings.Replace(err.Error(), "unexpected token EOF", "it ends too early", 1))
	case !found:
		return err
	case token == "=":
		advice = "write == to compare"
	case token == ">" && strings.Contains(text, "<>"):
		advice = "write != in place of <>"
	case token == "&":
		advice = "write && for conditions, or bitand(a, b) for bits"
	case token == ",":
		advice = "write decimals with a point"
	case token != lower && (lower == "and" || lower == "or" || lower == "not"):
		advice = "write " + lower + " in lower case"
	default:
		return err
	}
	return fmt.Errorf("%w; %s", err, advice)
}

// run returns a float64, a bool or a string.
func (e *expression) run(machine *vm.VM, inputs map[string]any) (any, error) {
	result, err := machine.Run(e.program, inputs)
	if located, ok := errors.AsType[*file.Error](err); ok {
		return nil, errors.New(located.Message)
	}
	if number, ok := result.(float64); ok {
		return finite(number)
	}
	return result, err
}

// A rewriter copies a syntax tree. It refuses what an expression may not use, makes every number a
// float64, replaces the operators that can fail with functions that say so, and applies hysteresis.
type rewriter struct {
	inputs     map[string]kind
	hysteresis float64

	used          map[string]bool
	nodes, limits int
	hasCaret      bool
	mistake       *file.Error // the first
}

func (r *rewriter) refuse(node ast.Node, format string, args ...any) ast.Node {
	if r.mistake == nil {
		r.mistake = &file.Error{Location: node.Location(), Message: fmt.Sprintf(format, args...)}
	}
	return node
}

// rewrite returns the node's replacement. The sense is 1 if the node's being true helps to make the
// whole expression true, -1 if it helps to make it false, and 0 if the node is no such condition.
func (r *rewriter) rewrite(node ast.Node, sense float64) ast.Node {
	r.nodes++
	if r.nodes > maxNodes {
		return r.refuse(node, "it has more than %d values and operators", maxNodes)
	}
	rewritten := r.replacement(node, sense)
	rewritten.SetLocation(node.Location())
	return rewritten
}

func (r *rewriter) replacement(node ast.Node, sense float64) ast.Node {
	switch n := node.(type) {
	case *ast.FloatNode, *ast.BoolNode, *ast.StringNode:
		return node
	case *ast.IntegerNode:
		if int64(n.Value) > maxExact {
			return r.refuse(node, "%d %s", n.Value, tooLarge)
		}
		return &ast.FloatNode{Value: float64(n.Value)}
	case *ast.IdentifierNode:
		if r.inputs[n.Value] == "" {
			return r.refuse(node, "%s is not one of the inputs", userfile.Excerpt(n.Value))
		}
		r.used[n.Value] = true
		return node
	case *ast.UnaryNode:
		return &ast.UnaryNode{Operator: n.Operator, Node: r.rewrite(n.Node, -sense)}
	case *ast.BinaryNode:
		return r.binary(n, sense)
	case *ast.ConditionalNode:
		return &ast.ConditionalNode{
			Ternary: n.Ternary, Cond: r.rewrite(n.Cond, 0), Exp1: r.rewrite(n.Exp1, sense), Exp2: r.rewrite(n.Exp2, sense),
		}
	case *ast.BuiltinNode:
		return r.call(node, n.Name, n.Arguments...)
	case *ast.CallNode:
		if callee, ok := n.Callee.(*ast.IdentifierNode); ok {
			return r.call(node, callee.Value, n.Arguments...)
		}
	}
	return r.refuse(node, "only inputs, numbers, strings, operators and functions are available")
}

func (r *rewriter) binary(n *ast.BinaryNode, sense float64) ast.Node {
	switch n.Operator {
	case "&&", "and", "||", "or":
		return &ast.BinaryNode{Operator: n.Operator, Left: r.rewrite(n.Left, sense), Right: r.rewrite(n.Right, sense)}
	case ">", ">=":
		return r.comparison(n, -sense)
	case "<", "<=":
		return r.comparison(n, sense)
	case "+", "-", "==", "!=", "contains", "startsWith", "endsWith":
		return &ast.BinaryNode{Operator: n.Operator, Left: r.rewrite(n.Left, 0), Right: r.rewrite(n.Right, 0)}
	case "*", "/", "%", "**", "^":
		r.hasCaret = r.hasCaret || n.Operator == "^"
		return r.call(n, n.Operator, n.Left, n.Right)
	case "in":
		list, ok := n.Right.(*ast.ArrayNode)
		if !ok {
			return r.refuse(n, "in needs a list, such as [1, 2, 3]")
		}
		return &ast.BinaryNode{Operator: "in", Left: r.rewrite(n.Left, 0), Right: &ast.ArrayNode{Nodes: r.all(list.Nodes)}}
	default:
		return r.refuse(n, "the operator %s is not available", n.Operator)
	}
}

// comparison moves the right side by the hysteresis, in the given direction.
func (r *rewriter) comparison(n *ast.BinaryNode, direction float64) ast.Node {
	left, right := r.rewrite(n.Left, 0), r.rewrite(n.Right, 0)
	if direction != 0 {
		r.limits++
	}
	if shift := direction * r.hysteresis; shift != 0 {
		right = &ast.BinaryNode{Operator: "+", Left: right, Right: &ast.FloatNode{Value: shift}}
	}
	return &ast.BinaryNode{Operator: n.Operator, Left: left, Right: right}
}

func (r *rewriter) call(node ast.Node, name string, arguments ...ast.Node) ast.Node {
	if functions()[name] == nil {
		return r.refuse(node, "there is no function %s; there are %s", userfile.Excerpt(name), functionNames())
	}
	return &ast.CallNode{Callee: &ast.IdentifierNode{Value: name}, Arguments: r.all(arguments)}
}

func (r *rewriter) all(nodes []ast.Node) []ast.Node {
	rewritten := make([]ast.Node, len(nodes))
	for i, node := range nodes {
		rewritten[i] = r.rewrite(node, 0)
	}
	return rewritten
}
