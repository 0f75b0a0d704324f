package test

import (
	"debug/elf"
	"flag"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/st2-net/st2/internal/lab/labtest"
)

var dist = flag.String("dist", "", "check the packages in this `directory`: see make check-dist")

var commandNames = []string{"st-agent", "st-origin", "st-target", "stctl"}

func newDistBed(t *testing.T) *bed {
	if *dist == "" {
		t.Skip("run make check-dist")
	}
	return newBed(t)
}

// outside runs a program in dir, in no namespace, and returns what it printed.
func (b *bed) outside(dir string, env []string, name string, args ...string) string {
	b.t.Helper()
	cmd := exec.CommandContext(b.ctx, labtest.NeedProgram(b.t, name), args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		b.t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return strings.TrimSpace(string(out))
}

func (b *bed) artifact(arch, suffix string) string {
	found := must(filepath.Glob(filepath.Join(*dist, "st2_*_"+arch+suffix)))
	if len(found) != 1 {
		b.t.Fatalf("want one %s for %s in %s, not %q", suffix, arch, *dist, found)
	}
	return found[0]
}

// unpackDeb returns the root of the package's files.
func (b *bed) unpackDeb(arch string) string {
	b.outside(b.Dir, nil, "dpkg-deb", "-x", b.artifact(arch, ".deb"), "deb-"+arch)
	return b.Path("deb-" + arch)
}

// unpackTarball returns the prefix of the tarball's files.
func (b *bed) unpackTarball(arch string) string {
	b.outside(b.Dir, nil, "tar", "-xf", b.artifact(arch, ".tar.gz"), "--strip-components=1", "--one-top-level=tar-"+arch)
	return b.Path("tar-" + arch)
}

func (b *bed) expectVersion(want string) {
	for _, name := range commandNames {
		if got := b.outside(b.Dir, nil, filepath.Join(b.Bin, name), "--version"); got != name+" version "+want {
			b.t.Errorf("got %q, want version %s", got, want)
		}
	}
}

// sendFile is the main job, to the host at 10.0.1.2.
func (b *bed) sendFile(origin, target *host) {
	b.RandomFile("sent", 300_000)
	receiver := target.StartTarget("--sap", "7", "--once", "received")
	run(origin, "st-origin --to 10.0.1.2:7 --rate 20M sent").Expect(0)
	receiver.Expect(0)
	b.SameFiles("sent", "received")
}

func (b *bed) expectInstalled(prefix, manSuffix, zshFunctions string) {
	paths := []string{"lib/systemd/system/st-agent.service", "lib/sysusers.d/st-agent.conf"}
	for _, page := range []string{"LICENSE", "README.md", "docs/install.md", "packaging/st-agent.toml", "packaging/wireshark/st2.lua"} {
		paths = append(paths, "share/doc/st2/"+page)
	}
	for _, name := range commandNames {
		paths = append(paths, "bin/"+name, "share/man/man1/"+name+manSuffix, "share/bash-completion/completions/"+name,
			"share/zsh/"+zshFunctions+"/_"+name, "share/fish/vendor_completions.d/"+name+".fish")
	}
	for _, path := range paths {
		if info, err := os.Stat(filepath.Join(prefix, path)); err != nil || info.Size() == 0 || info.Mode()&0o026 != 0o004 {
			b.t.Errorf("%s is missing, empty, unreadable or open to writing in %s: %v", path, prefix, err)
		}
	}
}

func TestDistHoldsEveryFileForEachMachine(t *testing.T) {
	b := newDistBed(t)
	b.outside(*dist, nil, "sha256sum", "--check", "SHA256SUMS")
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		deb, tarball := b.unpackDeb(arch)+"/usr", b.unpackTarball(arch)
		b.expectInstalled(deb, ".1.gz", "vendor-completions")
		b.expectInstalled(tarball, ".1", "site-functions")
		if got := b.outside(b.Dir, nil, "dpkg-deb", "--field", b.artifact(arch, ".deb"), "Architecture"); got != arch {
			t.Errorf("the package for %s says %s", arch, got)
		}
		for _, prefix := range []string{deb, tarball} {
			program := must(elf.Open(prefix + "/bin/st-agent"))
			if program.Machine != machine || program.Section(".interp") != nil {
				t.Errorf("%s/bin/st-agent is for %v, or is not static", prefix, program.Machine)
			}
			b.Must(program.Close())
		}
	}
}

func TestDistTarballCarriesAFile(t *testing.T) {
	b := newDistBed(t)
	b.Bin = b.unpackTarball(runtime.GOARCH) + "/bin"
	b.expectVersion("v" + strings.Split(filepath.Base(b.artifact(runtime.GOARCH, ".tar.gz")), "_")[1])
	hosts := b.chain("O", "T")
	startAgents("rate=100M", hosts...)
	b.sendFile(hosts[0], hosts[1])
}

func TestDistInstallKeepsAnEditedConfigurationAndUninstallLeavesNothingElse(t *testing.T) {
	b := newDistBed(t)
	root := b.Path("root")
	do := func(target string) { b.outside("..", nil, "make", target, "DESTDIR="+root, "PREFIX=/opt/st2") }
	files := func() (paths []string) {
		b.Must(filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				paths = append(paths, path)
			}
			return err
		}))
		return paths
	}
	do("install")
	b.expectInstalled(root+"/opt/st2", ".1", "site-functions")
	if start := b.unit(root + "/opt/st2")["ExecStart"]; !strings.HasPrefix(start, "/opt/st2/bin/st-agent ") {
		t.Errorf("the unit starts %s", start)
	}
	if do("uninstall"); len(files()) > 0 {
		t.Errorf("these are left: %q", files())
	}

	config := root + "/etc/st-agent/st-agent.toml"
	do("install")
	b.Must(os.WriteFile(config, []byte("# mine\n"), 0o644))
	do("install")
	if do("uninstall"); len(files()) != 1 || string(must(os.ReadFile(config))) != "# mine\n" {
		t.Errorf("these are left: %q", files())
	}
}

// publish puts the last commit, tagged, in a bare repository. In the environment
// returned, Go fetches our module from there and only the others from its proxy.
func (b *bed) publish(module, tag string) (env []string) {
	bare, cache := b.Path("st2.git"), b.Path("modules")
	b.outside("..", nil, "git", "clone", "--quiet", "--bare", "--no-tags", ".", bare)
	b.outside(bare, nil, "git", "tag", tag)
	b.Must(os.WriteFile(b.Path("gitconfig"), []byte("[url \"file://"+bare+"\"]\n\tinsteadOf = https://"+module+"\n"), 0o600))
	// A cache of its own keeps the made-up tag out of the user's, which serves as a first proxy.
	proxies := "file://" + b.outside(b.Dir, nil, "go", "env", "GOMODCACHE") + "/cache/download," + b.outside(b.Dir, nil, "go", "env", "GOPROXY")
	return []string{
		"GIT_CONFIG_GLOBAL=" + b.Path("gitconfig"), "GIT_ALLOW_PROTOCOL=file", "GOPRIVATE=" + module, "GOPROXY=" + proxies,
		"GOMODCACHE=" + cache, "GOFLAGS=-modcacherw -trimpath", "GOBIN=" + b.Path("bin"), "GOWORK=off", "CGO_ENABLED=0",
	}
}

func TestDistGoInstallCarriesAFileAndAnotherModuleOpensAStream(t *testing.T) {
	const module, tag = "github.com/st2-net/st2", "v0.999.0"
	b := newDistBed(t)
	env := b.publish(module, tag)
	b.outside(b.Dir, env, "go", "install", module+"/cmd/...@latest")
	b.Bin = b.Path("bin")
	b.expectVersion(tag)
	hosts := b.chain("O", "T")
	startAgents("rate=100M", hosts...)
	b.sendFile(hosts[0], hosts[1])

	program := b.Path("outside")
	b.Must(os.CopyFS(program, os.DirFS("testdata/outside")))
	for _, line := range []string{"mod init example.com/outside", "get " + module + "/stagent/client@" + tag, "build"} {
		b.outside(program, env, "go", strings.Fields(line)...)
	}
	receiver := hosts[1].StartTarget("--sap", "8", "--once")
	hosts[0].Run(program+"/outside", "10.0.1.2:8", "from another module").Expect(0, "accepted")
	receiver.Expect(0, "from another module")
}
