package engine_test

import "testing"

// The four forms of SrcRoute (sections 3.6.6 and 4.2.2.14).

func TestALooseRouteMayLeaveAgentsOut(t *testing.T) {
	play(t, diamond, `
		listen X
		open S X<V>
		S>R CONNECT X<V>
		R>V CONNECT X<V>
		V>J CONNECT X
		S hears accepted X
	`, repaired)
}

func TestAStrictRouteNamesEachAgentByAnyOfItsAddresses(t *testing.T) {
	for _, route := range []string{"<R@sr,V@rv,J@vj!>", "<R@ru,V@vj,J@jx!>"} {
		play(t, diamond, `
			listen X
			open S X`+route+`
			S>R CONNECT X<R,V,J!>
			R>V CONNECT X<V,J!>
			V>J CONNECT X<J!>
			J>X CONNECT X
			S hears accepted X
		`, repaired)
	}
}

func TestAStrictRouteThatLeavesAnAgentOutIsRefused(t *testing.T) {
	play(t, diamond, `
		listen X
		open S X<V!>
		S>R CONNECT X<V!>
		R>S REFUSE X RouteInconsist
		S>R ACK
		S hears refused X RouteInconsist by=R
	`)
}

func TestAnAgentThatNoRouteLeadsToIsNamed(t *testing.T) {
	play(t, diamond, `
		route R V
		open S X<V>
		S hears refused X NoRouteToAgent by=R next=V
		settle
	`)
}

func TestIPRoutesGoIntoTheHeaderOfOneHop(t *testing.T) {
	for _, routers := range []string{"10.9.0.1,10.9.0.2", "10.9.0.1,10.9.0.2!"} {
		s := play(t, line, `
			net second peer
			listen X
			open S X<R><`+routers+`> size=1492 min-size=100
			S>R CONNECT X<R><`+routers+`> ip-route=none
			R>X CONNECT X ip-route=`+routers+`

			# The IP header takes 20 bytes, its option 12 and the ST header 8.
			S hears accepted X size=1460
			settle
			data S reaches X
			copies R second 1
		`)
		for _, flow := range s.node("R").flows {
			if got := s.routeName(flow.Branches[0].Route); got != routers {
				t.Errorf("data follows %q, want %q", got, routers)
			}
		}
	}
}

func TestASourceRouteMayLoopOnPurpose(t *testing.T) {
	play(t, diamond, `
		listen X
		open S X<R,U,J,V,R,U>
		R>U CONNECT X<U,J,V,R,U> svl=1
		... R>U CONNECT X<U> svl=2 rvl=0
		S hears accepted X
		data S reaches X
		reserved R ru 145.6k
		close S
		settle 1100ms
		empty
	`)
}
