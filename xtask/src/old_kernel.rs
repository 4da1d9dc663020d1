//! Running tests on Debian 12's Linux 6.1, in an emulator that sees this machine's files, read-only.

use std::ffi::OsString;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::host::{self, output, root, run, target};

const TOOLS: [(&str, &str); 3] =
    [("qemu-system-x86_64", "qemu-system-x86"), ("cpio", "cpio"), ("depmod", "kmod")];
const MODULES: &str = "virtio_pci 9pnet_virtio 9p veth bridge 8021q sch_ingress cls_bpf tun vxlan ip_gre ipip nf_tables";
/// The tests that run unless others are named. Emulation is too slow for those that race a timer.
const TESTS: [&str; 3] =
    ["old_kernel::", "a_clean_stop_leaves_nothing_attached", "what_a_crash_leaves"];
const VERDICT: &str = "the tests ended with status ";

/// `tests` is the binary of the product's tests.
pub fn test(tests: &Path, filters: Vec<OsString>) -> Result<()> {
    host::install_missing(&TOOLS)?;
    let (folder, version) = kernel()?;
    let filters = match filters.is_empty() {
        true => TESTS.join(" "),
        false => filters.join(" ".as_ref()).to_string_lossy().into_owned(),
    };
    let smcrouted = host::unpack("smcroute", &["smcroute"])?.join("usr/sbin");
    let command = format!(
        "cd {:?} && PATH={smcrouted:?}:/usr/sbin:/usr/bin:/sbin:/bin {tests:?} \
         --include-ignored --color never --test-threads 1 {filters}",
        root().join("testbed")
    );
    let initramfs = initramfs(&folder, &version, &command)?;

    let mut qemu = Command::new("timeout");
    qemu.args([
        "--foreground",
        "1h",
        "qemu-system-x86_64",
        "-accel",
        "tcg",
        "-cpu",
        "max",
        "-m",
        "4G",
    ]);
    qemu.args(["-smp", "2", "-nographic", "-no-reboot", "-nic", "none"]);
    qemu.args([
        "-virtfs",
        "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
    ]);
    qemu.arg("-kernel")
        .arg(folder.join(format!("boot/vmlinuz-{version}")))
        .arg("-initrd")
        .arg(initramfs);
    qemu.args(["-append", "console=ttyS0 quiet panic=-1 mitigations=off"]);
    let mut qemu = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let mut has_passed = false;
    for line in BufReader::new(qemu.stdout.take().context("qemu has no output")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
        has_passed |= line.strip_prefix(VERDICT) == Some("0");
        println!("{}", line.replace('\x1b', ""));
    }
    qemu.wait()?;
    ensure!(has_passed, "the tests have failed on Linux {version}");
    Ok(())
}

/// The folder that the newest 6.1 is unpacked in, and its version.
fn kernel() -> Result<(PathBuf, String)> {
    let pattern = r"^linux-image-6\.1\.0-[0-9]+-amd64$";
    let found = output(Command::new("apt-cache").args(["search", "--names-only", pattern]));
    let names =
        found.iter().flat_map(|text| text.lines()).filter_map(|line| line.split(' ').next());
    let name =
        names.max_by_key(|name| (name.len(), *name)).context("this needs Debian 12's packages")?;
    let (folder, version) = (host::unpack(name, &[name])?, name.replace("linux-image-", ""));
    if !folder.join(format!("lib/modules/{version}/modules.dep")).exists() {
        run(Command::new("/sbin/depmod").arg("--basedir").arg(&folder).arg(&version))?;
    }
    Ok((folder, version))
}

fn initramfs(kernel: &Path, version: &str, command: &str) -> Result<PathBuf> {
    let (folder, image) = (target().join("tools/initramfs"), target().join("tools/initramfs.cpio"));
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(folder.join("host"))?;
    fs::copy(
        host::unpack("busybox", &["busybox-static"])?.join("bin/busybox"),
        folder.join("busybox"),
    )?;

    let mut modprobe = Command::new("/sbin/modprobe");
    modprobe.args(["--show-depends", "--all", "--set-version", version, "--dirname"]).arg(kernel);
    let order = output(modprobe.args(MODULES.split(' '))).context("a module is missing")?;
    let mut script = String::from("#!/busybox sh\n");
    for module in order.lines().filter_map(|line| line.strip_prefix("insmod ")).map(str::trim) {
        let name = module.rsplit('/').next().unwrap_or(module);
        if !folder.join(name).exists() {
            fs::copy(module, folder.join(name))?;
            script += &format!("/busybox insmod /{name}\n");
        }
    }
    script += &format!(
        "/busybox mount -t 9p -o trans=virtio,version=9p2000.L,msize=262144,cache=loose,ro host /host
/busybox mount -t proc proc /host/proc
/busybox mount -t sysfs sys /host/sys
/busybox mount -t devtmpfs dev /host/dev
/busybox mount -t tmpfs run /host/run
/busybox uname -sr
/busybox chroot /host /bin/sh </command
echo \"{VERDICT}$?\"
/busybox poweroff -f
"
    );
    fs::write(folder.join("init"), script)?;
    fs::write(folder.join("command"), command)?;
    let pack = r#"chmod +x init && find . | cpio --quiet --create --format newc >"$0""#;
    run(Command::new("sh").args(["-c", pack]).arg(&image).current_dir(&folder))?;
    Ok(image)
}
