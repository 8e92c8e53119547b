package blockdev

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// attacherName is what any program with this package is called when it runs as an attacher: a child that binds a loop device
// and then holds it. Binding waits on the server, which a process with the connection must never do.
const attacherName = "attach-loop-device"

func init() {
	if len(os.Args) == 2 && os.Args[0] == attacherName {
		_, _ = fmt.Fprintln(os.Stdout, becomeHolder(os.Args[1]))
		os.Exit(1)
	}
}

// startAttacher returns a function that waits for the device's number and size.
func (d *Disk) startAttacher() (result func() (number uint32, size int64, _ error), _ error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	defer func() { _ = d.root.Close() }()
	child := exec.CommandContext(context.Background(), "/proc/self/exe", d.label)
	child.Args[0], child.ExtraFiles = attacherName, []*os.File{d.root}
	child.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of a terminal's reach
	output, err := child.StdoutPipe()
	if err == nil {
		d.hold, err = child.StdinPipe()
	}
	if err == nil {
		err = child.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("attach a loop device: %w", err)
	}
	return func() (number uint32, size int64, _ error) {
		line, _ := bufio.NewReader(output).ReadString('\n')
		if _, err := fmt.Sscan(line, &number, &size); err != nil {
			return 0, 0, fmt.Errorf("attach a loop device: %s: %w", strings.TrimSpace(line), child.Wait())
		}
		go func() { _ = child.Wait() }()
		return number, size, nil
	}, nil
}

// becomeHolder binds the mount that it has inherited, prints the result, and turns into what holdInChild starts.
func becomeHolder(label string) error {
	const root = 3
	cat, err := exec.LookPath("cat")
	if err != nil {
		return err
	}
	// Not os.Open, which would have the runtime's poller wait on the server.
	backing, err := unix.Open(fmt.Sprint("/proc/self/fd/", root), unix.O_RDWR|unix.O_DIRECT|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open the FUSE file: %w", err)
	}
	// The kernel starts the root at size zero, and older loop drivers do not ask again.
	var stat unix.Stat_t
	if err := unix.Fstat(backing, &stat); err != nil {
		return fmt.Errorf("stat the FUSE file: %w", err)
	}
	loop, number, err := attachLoop(backing, label)
	if err != nil {
		return err
	}
	// The device takes the mount's place among the descriptors that cat gets.
	if err := unix.Dup3(int(loop.Fd()), root, 0); err != nil {
		return os.NewSyscallError("dup3", err)
	}
	if _, err := fmt.Fprintln(os.Stdout, number, stat.Size); err != nil {
		return err
	}
	return unix.Exec(cat, []string{"cat"}, nil)
}
