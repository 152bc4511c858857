//go:build linux

package kubenode

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

const cgroupRoot = "/sys/fs/cgroup"

// A hierarchy is one tree of cgroup v1.
type hierarchy struct {
	// controllers is what /proc/self/cgroup and mount call it, such as "cpu,cpuacct" or "name=systemd".
	controllers string
	// path is where this process is in it.
	path string
}

func (h hierarchy) mountPoint() string {
	return filepath.Join(cgroupRoot, strings.TrimPrefix(h.controllers, "name="))
}

// hierarchies lists the trees of cgroup v1 that this process is in.
func hierarchies() ([]hierarchy, error) {
	text, err := os.ReadFile("/proc/self/cgroup")
	if err != nil {
		return nil, err
	}
	var found []hierarchy
	for line := range strings.Lines(string(text)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		// The line of cgroup v2 names no controller.
		if len(fields) == 3 && fields[1] != "" {
			found = append(found, hierarchy{controllers: fields[1], path: fields[2]})
		}
	}
	hasMemory := slices.ContainsFunc(found, func(h hierarchy) bool { return h.controllers == "memory" })
	if !hasMemory {
		// Under v2 the node could have controllers only by a change to the cgroup that it is started from.
		return nil, errors.New("it needs cgroup v1")
	}
	return found, nil
}

// cgroups are the folders of one cgroup in each hierarchy.
type cgroups []string

// ownCgroups returns those of this process. The node's are made below them, so that their limits hold for it.
func ownCgroups() (cgroups, error) {
	found, err := hierarchies()
	if err != nil {
		return nil, err
	}
	var own cgroups
	for _, h := range found {
		own = append(own, filepath.Join(h.mountPoint(), h.path))
	}
	return own, nil
}

// makeChildren makes a cgroup below each of c. Even with an error, it returns those that it has made.
func (c cgroups) makeChildren(name string) (cgroups, error) {
	var children cgroups
	for _, parent := range c {
		child := filepath.Join(parent, name)
		err := os.Mkdir(child, 0o755)
		if err != nil {
			return children, err
		}
		children = append(children, child)
		err = inheritCPUSet(parent, child)
		if err != nil {
			return children, err
		}
	}
	return children, nil
}

// inheritCPUSet gives child the processors and memory of parent. A new cpuset has none, and takes no process.
func inheritCPUSet(parent, child string) error {
	for _, file := range []string{"cpuset.cpus", "cpuset.mems"} {
		value, err := os.ReadFile(filepath.Join(parent, file))
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if err != nil {
			return err
		}
		err = os.WriteFile(filepath.Join(child, file), value, 0)
		if err != nil {
			return err
		}
	}
	return nil
}

// join moves this process into c.
func (c cgroups) join() error {
	for _, dir := range c {
		err := os.WriteFile(filepath.Join(dir, "cgroup.procs"), []byte(strconv.Itoa(os.Getpid())), 0)
		if err != nil {
			return err
		}
	}
	return nil
}

// remove deletes c and the cgroups below. It tries for a while, because the kernel lets go of a process's cgroup only
// a moment after the process has ended.
func (c cgroups) remove() error {
	deadline := time.Now().Add(30 * time.Second)
	for _, dir := range c {
		for {
			err := removeCgroup(dir)
			if err == nil {
				break
			}
			if time.Now().After(deadline) {
				return fmt.Errorf("a cgroup is left: %w", err)
			}
			time.Sleep(50 * time.Millisecond)
		}
	}
	return nil
}

// removeCgroup removes only folders, since a cgroup's files cannot be deleted.
func removeCgroup(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if !entry.IsDir() {
			continue
		}
		err = removeCgroup(filepath.Join(dir, entry.Name()))
		if err != nil {
			return err
		}
	}
	return os.Remove(dir)
}
