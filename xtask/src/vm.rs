//! Running tests on one of Debian's kernels, in an emulator that sees this machine's files,
//! read-only.

use std::ffi::OsString;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::host::{self, as_root, output, root, run};

pub const QEMU: &str = "qemu-system-x86_64";
pub const QEMU_PACKAGE: &str = "qemu-system-x86";

const TOOLS: [(&str, &str); 2] = [("cpio", "cpio"), ("depmod", "kmod")];
/// Those that every guest needs, for this machine's files and for the testbed.
const MODULES: &str = "virtio_pci 9pnet_virtio 9p veth bridge 8021q";
const MACHINE: &str = "-machine q35 -accel tcg -cpu Nehalem -smp 2 -m 4G -nographic -no-reboot -nic none \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap";
/// Debian's default qdisc is fq_codel, which drops packets whenever the emulator has to wait.
const KERNEL_OPTIONS: &str = "console=ttyS0 quiet oops=panic panic=-1 mitigations=off \
    init_on_alloc=0 no_timer_check sysctl.net.core.default_qdisc=pfifo_fast";
/// On a busy machine the guest can lose its timer interrupt while it boots, and then hangs.
const BOOT_TIME: Duration = Duration::from_secs(90);
const BOOTS: usize = 3;
/// What the guest prints once it has booted.
const BOOTED: &str = "Linux ";
const VERDICT: &str = "the tests ended with status ";
/// A test prints this, a card's number and `on` or `off` to give or take that card's carrier.
const CARRIER: &str = "carrier of card ";
/// The monitor's banner and echo, and busybox trying each module before it decompresses it.
const NOISE: [&str; 3] = ["monitor - type 'help'", "(qemu)", "Invalid ELF header magic"];

pub struct Guest {
    /// A regular expression for the kernel's version. The newest that Debian has is used.
    pub kernel: &'static str,
    pub modules: &'static str,
    /// A folder to put on the tests' `PATH`.
    pub programs: Option<PathBuf>,
    /// qemu's names for network cards. Card N, from 1, is alone on PCI bus N. It is cabled to a
    /// virtio-net card in slot 0x10 + N of bus 0, and to nothing else.
    pub cards: &'static [&'static str],
}

impl Guest {
    /// Fetches what is missing. Gives the kernel's folder and its version.
    pub fn install(&self) -> Result<(PathBuf, String)> {
        host::install_missing(&TOOLS)?;
        kernel(self.kernel)
    }

    /// Runs the tests in the binary `tests` that `filters` name, or else those that `default` does.
    pub fn test(&self, tests: &Path, filters: &[OsString], default: &[&str]) -> Result<()> {
        let (folder, version) = self.install()?;
        let filters = match filters.is_empty() {
            true => default.join(" "),
            false => filters.join(" ".as_ref()).to_string_lossy().into_owned(),
        };
        let programs = self.programs.as_ref().map(|it| format!("{it:?}:")).unwrap_or_default();
        let ci = if std::env::var_os("CI").is_some() { "CI=1" } else { "" };
        let command = format!(
            "cd {:?} && {ci} PATH={programs}/usr/sbin:/usr/bin:/sbin:/bin {tests:?} \
             --include-ignored --color never --test-threads 1 {filters}",
            root().join("testbed")
        );
        let initramfs = initramfs(&folder, &version, self.modules, &command)?;
        for _ in 0..BOOTS {
            let mut qemu = self.qemu();
            qemu.arg("-kernel").arg(folder.join(format!("boot/vmlinuz-{version}")));
            qemu.arg("-initrd").arg(&initramfs).args(["-append", KERNEL_OPTIONS]);
            if watch(qemu).with_context(|| format!("on Linux {version}"))? {
                return Ok(());
            }
            eprintln!("The guest has not booted in {BOOT_TIME:?}");
        }
        bail!("Linux {version} does not boot")
    }

    /// Each cable is a bridge between two taps, in a network namespace that ends with qemu.
    fn qemu(&self) -> Command {
        let (mut cables, mut devices) = (String::new(), String::new());
        for (model, n) in self.cards.iter().zip(1..) {
            cables += &format!("ip link add cable{n} up type bridge mcast_snooping 0\n");
            devices += &format!(" -device pcie-root-port,id=bus{n},chassis={n}");
            let far = format!("virtio-net-pci,addr={:#x}", 0x10 + n);
            for (tap, card) in [("card", format!("{model},bus=bus{n}")), ("far", far)] {
                cables += &format!("ip tuntap add {tap}{n} mode tap\n");
                cables += &format!("ip link set {tap}{n} mtu 9000 master cable{n} up\n");
                devices +=
                    &format!(" -netdev tap,id={tap}{n},ifname={tap}{n},script=no,downscript=no");
                devices += &format!(" -device {card},netdev={tap}{n},romfile=");
            }
        }
        let mut qemu = Command::new("timeout");
        if !self.cards.is_empty() {
            qemu = as_root("unshare");
            qemu.args(["--net", "sh", "-ec", &format!("{cables}exec timeout \"$@\""), "sh"]);
        }
        qemu.args(["--foreground", "1h", QEMU]);
        qemu.args(MACHINE.split_whitespace()).args(devices.split_whitespace());
        qemu
    }
}

/// Runs qemu and shows its console. It gives whether the guest has booted, and then fails unless
/// tests have run and passed.
fn watch(mut qemu: Command) -> Result<bool> {
    let mut qemu = qemu.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let (mut keyboard, console) =
        qemu.stdin.take().zip(qemu.stdout.take()).context("no console")?;
    let (mut has_passed, mut is_empty) = (false, false);
    let (mut boot_deadline, (sender, lines)) = (Some(Instant::now() + BOOT_TIME), mpsc::channel());
    thread::spawn(move || BufReader::new(console).split(b'\n').try_for_each(|it| sender.send(it)));
    loop {
        let left = boot_deadline.map_or(Duration::MAX, |it| it.duration_since(Instant::now()));
        let line = match lines.recv_timeout(left) {
            Ok(line) => line,
            Err(RecvTimeoutError::Disconnected) => break,
            Err(RecvTimeoutError::Timeout) => {
                // Ctrl-A x ends qemu.
                write!(keyboard, "\x01x")?;
                return Ok(qemu.wait().map(|_| false)?);
            }
        };
        let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
        boot_deadline.take_if(|_| line.contains(BOOTED));
        has_passed |= line.strip_prefix(VERDICT) == Some("0");
        is_empty |= line == "running 0 tests";
        if let Some((_, change)) = line.split_once(CARRIER) {
            // Ctrl-A c switches between the console and the monitor.
            write!(keyboard, "\x01cset_link card{change}\n\x01c")?;
        }
        if !NOISE.iter().any(|noise| line.contains(noise)) {
            println!("{}", line.replace('\x1b', ""));
        }
    }
    qemu.wait()?;
    ensure!(!is_empty, "no test has that name");
    ensure!(has_passed, "the tests have failed");
    Ok(true)
}

/// The folder that the newest such kernel is unpacked in, and its version.
fn kernel(pattern: &str) -> Result<(PathBuf, String)> {
    let pattern = format!("^linux-image-{pattern}-amd64$");
    let newest = || {
        let found = output(Command::new("apt-cache").args(["search", "--names-only", &pattern]))?;
        let names = found.lines().filter_map(|line| line.split(' ').next());
        names.max_by_key(|name| (name.len(), *name)).map(str::to_owned)
    };
    if newest().is_none() {
        run(as_root("apt-get").args(["-qq", "update"]))?;
    }
    let name = newest().context("this needs Debian 12's packages")?;
    let (folder, version) = (host::unpack(&name, &[&name])?, name.replace("linux-image-", ""));
    if !folder.join(format!("lib/modules/{version}/modules.dep")).exists() {
        run(Command::new("/sbin/depmod").arg("--basedir").arg(&folder).arg(&version))?;
    }
    Ok((folder, version))
}

fn initramfs(kernel: &Path, version: &str, modules: &str, command: &str) -> Result<PathBuf> {
    let (folder, image) = (kernel.join("initramfs"), kernel.join("initramfs.cpio"));
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(folder.join("host"))?;
    fs::copy(
        host::unpack("busybox", &["busybox-static"])?.join("bin/busybox"),
        folder.join("busybox"),
    )?;

    let mut modprobe = Command::new("/sbin/modprobe");
    modprobe.args(["--show-depends", "--all", "--set-version", version, "--dirname"]).arg(kernel);
    // This machine's options for its own modules would be listed too.
    modprobe.args(["--config", "/dev/null"]).args(MODULES.split(' ')).args(modules.split(' '));
    let order = output(&mut modprobe).context("a module is missing")?;
    let mut script = String::from("#!/busybox sh\n");
    for module in order.lines().filter_map(|line| line.strip_prefix("insmod ")).map(str::trim) {
        let name = module.rsplit('/').next().unwrap_or(module);
        if !folder.join(name).exists() {
            fs::copy(module, folder.join(name))?;
            script += &format!("/busybox insmod /{name}\n");
        }
    }
    // It ends without a shutdown of the devices, which vmxnet3 does not survive while a namespace
    // is being removed.
    script += &format!(
        "/busybox mount -t 9p -o trans=virtio,version=9p2000.L,msize=262144,cache=loose,ro host /host
/busybox mount -t proc proc /host/proc
/busybox mount -t sysfs sys /host/sys
/busybox mount -t devtmpfs dev /host/dev
/busybox mount -t tmpfs run /host/run
/busybox uname -sr
/busybox chroot /host /bin/sh </command
echo \"{VERDICT}$?\"
/busybox sleep 1
echo b >/host/proc/sysrq-trigger
"
    );
    fs::write(folder.join("init"), script)?;
    fs::write(folder.join("command"), command)?;
    let pack = r#"chmod +x init && find . | cpio --quiet --create --format newc >"$0""#;
    run(Command::new("sh").args(["-c", pack]).arg(&image).current_dir(&folder))?;
    Ok(image)
}
