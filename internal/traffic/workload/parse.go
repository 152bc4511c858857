package workload

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/text"
)

// serviceAccountPattern follows Kubernetes' rules for the two names.
var serviceAccountPattern = text.CompileLazily(`^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?/(\*|[a-z0-9]([-.a-z0-9]{0,251}[a-z0-9])?)$`)

// ParseRules reads a YAML list of rules, which may stand under the key "rules". Its error names the line at fault.
//
// It is strict, because most slips would allow more than was meant: a misspelled readOnly, say, or a paths with
// nothing after it.
func ParseRules(file []byte) (Rules, error) {
	var documents []yaml.Node
	err := yaml.Load(text.Decode(file), &documents, yaml.WithAllDocuments())
	if err != nil {
		return nil, syntaxError(err)
	}
	var rules Rules
	for _, document := range documents {
		found, err := parseDocument(document.Content[0])
		if err != nil {
			return nil, err
		}
		rules = append(rules, found...)
	}
	return rules, nil
}

func syntaxError(err error) error {
	located, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return err
	}
	fault := located.Message
	// YAML takes a bare * for the start of an alias.
	if strings.Contains(located.ContextMsg, "alias") {
		fault += `; put quotes around "*"`
	}
	return fmt.Errorf("line %d: %s", max(1, located.Mark.Line), fault)
}

func faultAt(node *yaml.Node, fault string) error { return fmt.Errorf("line %d: %s", node.Line, fault) }

func parseDocument(list *yaml.Node) (Rules, error) {
	if list.Kind == yaml.MappingNode {
		fields, err := fieldsOf(list, "rules")
		if err != nil {
			return nil, fmt.Errorf(`%w, and each rule must start with "- "`, err)
		}
		if fields["rules"] == nil {
			return nil, nil
		}
		list = fields["rules"]
	}
	if list.ShortTag() == "!!null" {
		return nil, nil
	}
	if list.Kind != yaml.SequenceNode {
		return nil, faultAt(list, "the rules must be a list")
	}
	var rules Rules
	for _, item := range list.Content {
		rule, err := parseRule(resolve(item))
		if err != nil {
			return nil, err
		}
		rules = append(rules, rule)
	}
	return rules, nil
}

func parseRule(node *yaml.Node) (rule Rule, err error) {
	if node.Kind != yaml.MappingNode {
		return rule, faultAt(node, "a rule must have serviceAccount and users")
	}
	fields, err := fieldsOf(node, "serviceAccount", "users", "paths", "readOnly")
	if err != nil {
		return rule, err
	}
	for _, required := range []string{"serviceAccount", "users"} {
		if fields[required] == nil {
			return rule, faultAt(node, "the rule has no "+required)
		}
	}

	rule.ServiceAccount = scalar(fields["serviceAccount"])
	if !serviceAccountPattern().MatchString(rule.ServiceAccount) {
		return rule, faultAt(fields["serviceAccount"], "serviceAccount must be NAMESPACE/NAME or NAMESPACE/*, in lower case")
	}
	validUser := func(name string) bool { return name == Any || naming.ValidUser(name) }
	rule.Users, err = parseList(fields["users"], validUser, `users must be a list that has "*", or names of `+naming.UserRule)
	if err != nil {
		return rule, err
	}
	if paths := fields["paths"]; paths != nil {
		rule.Paths, err = parseList(paths, naming.ValidAllowedPath, "paths must be left out, or be a list of "+naming.AllowedPathRule)
		if err != nil {
			return rule, err
		}
	}
	if readOnly := fields["readOnly"]; readOnly != nil {
		err = readOnly.Decode(&rule.ReadOnly)
		if err != nil || readOnly.ShortTag() != "!!bool" {
			return rule, faultAt(readOnly, "readOnly must be true or false")
		}
	}
	return rule, nil
}

// fieldsOf returns a mapping's values by their keys, each of which must be known and given once.
func fieldsOf(mapping *yaml.Node, known ...string) (map[string]*yaml.Node, error) {
	fields := map[string]*yaml.Node{}
	for pair := range slices.Chunk(mapping.Content, 2) {
		name := scalar(pair[0])
		if !slices.Contains(known, name) {
			return nil, faultAt(pair[0], fmt.Sprintf("the field %.20q is not one of %s", name, strings.Join(known, ", ")))
		}
		if fields[name] != nil {
			return nil, faultAt(pair[0], name+` is given twice; start each rule with "- "`)
		}
		fields[name] = resolve(pair[1])
	}
	return fields, nil
}

// parseList returns the items of a list that is not empty.
func parseList(list *yaml.Node, valid func(string) bool, fault string) ([]string, error) {
	if list.Kind != yaml.SequenceNode || len(list.Content) == 0 {
		return nil, faultAt(list, fault)
	}
	var items []string
	for _, node := range list.Content {
		item := scalar(resolve(node))
		if !valid(item) {
			return nil, faultAt(node, fault)
		}
		items = append(items, item)
	}
	return items, nil
}

// scalar returns a value as it is written, so that the user 007 stays 007. It is "" for a null, a list or a mapping.
func scalar(node *yaml.Node) string {
	if node.Kind != yaml.ScalarNode || node.ShortTag() == "!!null" {
		return ""
	}
	return node.Value
}

// resolve returns what an alias stands for, and any other node as it is.
func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}
