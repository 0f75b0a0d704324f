package command

import (
	"cmp"
	"math"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/flowspec"
)

// Request reads --rate, --min-rate, --size, --burst, --recovery and
// --precedence, each by itself. Those that are unset give 0.
func Request(c *cli.Context) (r flowspec.Request, err error) {
	var precedence int
	var errs [6]error
	r.Rate, errs[0] = Rate(c, "rate")
	r.MinRate, errs[1] = Rate(c, "min-rate")
	r.Size, errs[2] = Int(c, "size", 1, flowspec.MaxSize)
	r.Burst, errs[3] = Int(c, "burst", 1, math.MaxInt32)
	r.Recovery, errs[4] = Duration(c, "recovery")
	precedence, errs[5] = Int(c, "precedence", 0, math.MaxUint8)
	r.Precedence = uint8(precedence)
	return r, cmp.Or(errs[:]...)
}
