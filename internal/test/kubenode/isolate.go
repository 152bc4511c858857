//go:build linux

package kubenode

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// The files in the folder "config" repeat these.
const (
	nodeName     = "node"
	nodeIP       = "10.244.0.1"
	podRange     = "10.244.0.0/24"
	serviceRange = "10.96.0.0/24"
	// nodeDir is where the node's folder appears inside the node.
	nodeDir = "/run/node"
)

// setUpNetwork makes the bridge that pods join. There is no default route, and no link to the machine's network.
func setUpNetwork() error {
	for _, arguments := range []string{
		"link set lo up",
		// Without an address of its own, a bridge takes that of a pod, and changes it when the pod goes.
		"link add pods address 02:00:00:00:00:01 type bridge",
		"address add " + nodeIP + "/24 dev pods",
		"link set pods up",
		"route add " + serviceRange + " dev pods",
	} {
		out, err := exec.Command("ip", strings.Fields(arguments)...).CombinedOutput()
		if err != nil {
			return fmt.Errorf("ip %s: %w: %s", arguments, err, out)
		}
	}
	// These belong to the network namespace. They let Services and policies act on traffic between pods.
	return errors.Join(
		os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0),
		os.WriteFile("/proc/sys/net/bridge/bridge-nf-call-iptables", []byte("1"), 0),
		unix.Sethostname([]byte(nodeName)),
	)
}

// A mounter makes mounts until one fails, and keeps that error.
type mounter struct{ err error }

func (m *mounter) mount(source, target, kind string, flags uintptr, options string) {
	if m.err != nil {
		return
	}
	err := unix.Mount(source, target, kind, flags, options)
	if err != nil {
		m.err = fmt.Errorf("mounting %s: %w", target, err)
	}
}

func (m *mounter) bind(source, target string) { m.mount(source, target, "", unix.MS_BIND, "") }
func (m *mounter) tmpfs(target string)        { m.mount("tmpfs", target, "tmpfs", 0, "mode=755") }

// setAttributes changes the mount at target, and those below it.
func (m *mounter) setAttributes(target string, attributes unix.MountAttr) {
	if m.err == nil {
		m.err = os.NewSyscallError("mount_setattr", unix.MountSetattr(unix.AT_FDCWD, target, unix.AT_RECURSIVE, &attributes))
	}
}

func (m *mounter) mkdir(path string) {
	if m.err == nil {
		m.err = os.Mkdir(path, 0o755)
	}
}

func (m *mounter) writeFile(path, content string) {
	if m.err == nil {
		m.err = os.WriteFile(path, []byte(content), 0o644)
	}
}

// setUpMounts leaves the node nothing of the machine's to write to but dir and its own cgroups.
func setUpMounts(dir string) error {
	trees, err := hierarchies()
	if err != nil {
		return err
	}
	var m mounter
	// This comes first, so that no later mount reaches the machine.
	m.mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")
	m.setAttributes("/", unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})

	for _, writable := range []string{"/run", "/var/lib", "/var/log", "/var/tmp"} {
		m.tmpfs(writable)
	}
	m.mkdir(nodeDir)
	m.bind(dir, nodeDir)
	m.setAttributes(nodeDir, unix.MountAttr{Attr_clr: unix.MOUNT_ATTR_RDONLY})

	m.mount("proc", "/proc", "proc", 0, "")
	m.hideKernelSettings()
	// The kubelet reads the kernel's log, to learn of processes that ran out of memory.
	m.bind("/dev/null", "/dev/kmsg")
	m.mountCgroups(trees)

	// The kubelet and containerd expect this. After the first step it shares mounts only within the node.
	m.mount("", "/", "", unix.MS_REC|unix.MS_SHARED, "")
	return m.err
}

// hideKernelSettings makes /proc/sys read-only. The kubelet does not start unless four settings have the values that
// it wants, so it is shown files with those values, and the kernel keeps its own.
func (m *mounter) hideKernelSettings() {
	m.bind("/proc/sys", "/proc/sys")
	m.setAttributes("/proc/sys", unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY})
	for setting, value := range map[string]string{
		"kernel/panic":         "10",
		"kernel/panic_on_oops": "1",
		"vm/overcommit_memory": "1",
		"vm/panic_on_oom":      "0",
	} {
		file := filepath.Join("/run", filepath.Base(setting))
		m.writeFile(file, value)
		m.bind(file, filepath.Join("/proc/sys", setting))
	}
}

// mountCgroups replaces /sys with one that shows the node's own network devices and cgroups.
func (m *mounter) mountCgroups(trees []hierarchy) {
	if m.err == nil {
		m.err = unix.Unmount("/sys", unix.MNT_DETACH)
	}
	m.mount("sysfs", "/sys", "sysfs", unix.MS_RDONLY, "")
	m.tmpfs(cgroupRoot)
	for _, tree := range trees {
		options := tree.controllers
		if strings.HasPrefix(options, "name=") {
			options = "none," + options
		}
		m.mkdir(tree.mountPoint())
		m.mount("cgroup", tree.mountPoint(), "cgroup", 0, options)
	}
}
