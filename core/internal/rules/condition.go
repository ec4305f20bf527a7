package rules

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/parser"
	"github.com/expr-lang/expr/vm"

	"github.com/anchorgate/anchorgate/sdk/settings"
)

const (
	maxConditionBytes = 16 << 10
	maxConditionNodes = 2000
	// memoryBudget counts the list elements and string bytes that one run makes.
	memoryBudget = 100_000
)

// expr has no step limit, so no builtin that loops is let in.
var builtins = []string{"len", "lower", "upper", "int", "string"}

func compileCondition(source string) (*vm.Program, error) {
	if len(source) > maxConditionBytes {
		return nil, fmt.Errorf("is longer than %d bytes; split it into several rules", maxConditionBytes)
	}
	if err := vet(source); err != nil {
		return nil, err
	}
	options := []expr.Option{
		expr.Env(Facts{}), expr.AsBool(), expr.WarnOnAny(), expr.MaxNodes(maxConditionNodes),
		expr.Function("within", within, new(func(address, prefix string) bool)),
		expr.DisableAllBuiltins(),
	}
	for _, name := range builtins {
		options = append(options, expr.EnableBuiltin(name))
	}
	program, err := expr.Compile(source, options...)
	return program, explain(err)
}

func within(arguments ...any) (any, error) {
	prefix, err := netip.ParsePrefix(arguments[1].(string))
	if err != nil {
		return false, err
	}
	address, err := netip.ParseAddr(arguments[0].(string))
	return err == nil && prefix.Contains(address), nil
}

func explain(err error) error {
	if err == nil {
		return nil
	}
	if fault, ok := errors.AsType[*file.Error](err); ok {
		return fmt.Errorf(`%s, at character %d; a condition looks like: apn == "ims" && !subscriber.roaming`, fault.Message, fault.From+1)
	}
	return fmt.Errorf("%w; a condition must come out true or false", err)
}

// vet finds the slips for which it can name a better mend than the type checker can.
func vet(source string) error {
	tree, err := parser.Parse(source)
	if err != nil {
		return explain(err)
	}
	v := vetter{variables: map[string]bool{"within": true}}
	ast.Find(tree.Node, func(node ast.Node) bool {
		if declaration, ok := node.(*ast.VariableDeclaratorNode); ok {
			v.variables[declaration.Name] = true
		}
		return false
	})
	ast.Walk(&tree.Node, &v)
	return v.err
}

type vetter struct {
	variables map[string]bool
	err       error
}

func (v *vetter) Visit(node *ast.Node) {
	if v.err != nil {
		return
	}
	switch node := (*node).(type) {
	case *ast.IdentifierNode:
		if !v.variables[node.Value] {
			_, v.err = field(reflect.TypeFor[Facts](), "", node.Value)
		}
	case *ast.MemberNode:
		v.err = vetMember(node)
	case *ast.BuiltinNode:
		if !slices.Contains(builtins, node.Name) {
			v.err = fmt.Errorf("%s() is not available in rules; use one of: %s, within", node.Name, strings.Join(builtins, ", "))
		}
	case *ast.CallNode:
		v.err = vetPrefix(node)
	}
}

func vetMember(member *ast.MemberNode) error {
	section, isName := member.Node.(*ast.IdentifierNode)
	name, isField := member.Property.(*ast.StringNode)
	if !isName || !isField {
		return nil
	}
	fields, _ := field(reflect.TypeFor[Facts](), "", section.Value)
	if fields == nil || fields.Kind() != reflect.Struct {
		return nil
	}
	_, err := field(fields, section.Value+".", name.Value)
	return err
}

func vetPrefix(call *ast.CallNode) error {
	if len(call.Arguments) != 2 {
		return nil
	}
	if prefix, ok := call.Arguments[1].(*ast.StringNode); ok {
		if _, err := netip.ParsePrefix(prefix.Value); err != nil {
			return fmt.Errorf("%q is not a prefix, such as 192.0.2.0/24", prefix.Value)
		}
	}
	return nil
}

func field(of reflect.Type, prefix, name string) (reflect.Type, error) {
	var known []string
	for field := range of.Fields() {
		if field.Tag.Get("expr") == name {
			return field.Type, nil
		}
		known = append(known, field.Tag.Get("expr"))
	}
	return nil, fmt.Errorf("unknown field %s%s; %s", prefix, name, settings.Suggest(name, known))
}
