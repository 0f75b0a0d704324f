package control

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/wire"
)

// The fields of a wire.Message as SCMP parameters, and back.

// maxRecordRoute is how many addresses a parameter holds.
const maxRecordRoute = 62

func connectParams(m *wire.Message) ([]scmp.Param, error) {
	switch {
	case m.RecordRoute < 0 || m.RecordRoute > maxRecordRoute:
		return nil, fmt.Errorf("a route of %d agents cannot be recorded: choose up to %d", m.RecordRoute, maxRecordRoute)
	case len(m.ReverseGroups) > 0 && m.Reverse == nil:
		return nil, errors.New("there are reverse groups but no reverse stream: ask for one, or leave them out")
	}
	var params []scmp.Param
	if len(m.UserData) > 0 {
		params = append(params, scmp.UserData(m.UserData))
	}
	if m.RecordRoute > 0 {
		params = append(params, scmp.RecordRoute{Slots: make([]netip.Addr, m.RecordRoute)})
	}
	params, err := appendGroups(params, m.Groups, func(g scmp.Group) scmp.Param { return g })
	if err != nil {
		return nil, err
	}
	return appendGroups(params, m.ReverseGroups, func(g scmp.Group) scmp.Param { return scmp.RGroup(g) })
}

// appendGroups makes one parameter of all the relations within each group.
func appendGroups(params []scmp.Param, memberships []wire.Group, as func(scmp.Group) scmp.Param) ([]scmp.Param, error) {
	var names []scmp.Name
	relations := map[scmp.Name][]scmp.Relation{}
	for _, g := range memberships {
		name, err := scmp.ParseName(g.Name)
		if err != nil {
			return nil, fmt.Errorf("group: %w", err)
		}
		if relations[name] == nil {
			names = append(names, name)
		}
		relations[name] = append(relations[name], scmp.Relation{SubGroup: g.Subgroup, Kind: g.Relation})
	}
	for _, name := range names {
		params = append(params, as(scmp.Group{Name: name, Relations: relations[name]}))
	}
	return params, nil
}

func addParams(m *wire.Message, params []scmp.Param) {
	for _, p := range params {
		switch p := p.(type) {
		case scmp.UserData:
			m.UserData = p
		case scmp.RecordRoute:
			m.Route = p.Slots[:p.Used]
		case scmp.RFlowSpec:
			m.ReverseFlowSpec = specBytes(p.Spec)
		case scmp.Group:
			for _, r := range p.Relations {
				m.Groups = append(m.Groups, wire.Group{Name: p.Name.String(), Subgroup: r.SubGroup, Relation: r.Kind})
			}
		}
	}
}

func specBytes(spec flowspec.Spec) []byte {
	// An event without a FlowSpec has one of version 0, which encodes to nothing.
	b, _ := spec.AppendBinary(nil)
	return b
}

// requestFor is what would ask for spec again.
func requestFor(spec flowspec.Spec) flowspec.Request {
	r := flowspec.Request{
		Rate: spec.Rate(), Size: spec.Size(), Burst: spec.Burst(), Recovery: spec.Recovery(),
		MaxDelay: time.Duration(spec.LimitOnDelay) * time.Millisecond, Precedence: spec.Precedence, ReverseCharge: spec.ReverseCharge(),
	}
	if smallest := int(spec.LimitOnPDUBytes); smallest < r.Size {
		r.MinSize = smallest
	}
	return r
}

func targetsIn(m *wire.Message) []scmp.Target {
	targets := make([]scmp.Target, len(m.Targets))
	for i, t := range m.Targets {
		targets[i] = scmp.Target{Addr: t.Address.Unmap(), SAP: sapBytes(t.SAP)}
		for _, route := range t.Routes {
			targets[i].Routes = append(targets[i].Routes, scmp.SrcRoute(route))
		}
	}
	return targets
}

func sapBytes(sap uint16) string { return string([]byte{byte(sap >> 8), byte(sap)}) }

func wireTarget(addr netip.Addr, sap string) wire.Target {
	return wire.Target{Address: addr, SAP: engine.SAPNumber(sap)}
}
