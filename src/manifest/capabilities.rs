//! File capabilities, from the text that `setcap` takes to the xattr that it writes.

use super::error::{nearest, quote};

pub(super) const XATTR_NAME: &str = "security.capability";

/// `VFS_CAP_REVISION_2`. The lowest bit beside it is the effective flag.
const REVISION: u32 = 0x0200_0000;

/// In the kernel's order. `all` means these, so that the builder's kernel does not reach the image.
pub(super) const NAMES: [&str; 41] = [
    "cap_chown",
    "cap_dac_override",
    "cap_dac_read_search",
    "cap_fowner",
    "cap_fsetid",
    "cap_kill",
    "cap_setgid",
    "cap_setuid",
    "cap_setpcap",
    "cap_linux_immutable",
    "cap_net_bind_service",
    "cap_net_broadcast",
    "cap_net_admin",
    "cap_net_raw",
    "cap_ipc_lock",
    "cap_ipc_owner",
    "cap_sys_module",
    "cap_sys_rawio",
    "cap_sys_chroot",
    "cap_sys_ptrace",
    "cap_sys_pacct",
    "cap_sys_admin",
    "cap_sys_boot",
    "cap_sys_nice",
    "cap_sys_resource",
    "cap_sys_time",
    "cap_sys_tty_config",
    "cap_mknod",
    "cap_lease",
    "cap_audit_write",
    "cap_audit_control",
    "cap_setfcap",
    "cap_mac_override",
    "cap_mac_admin",
    "cap_syslog",
    "cap_wake_alarm",
    "cap_block_suspend",
    "cap_audit_read",
    "cap_perfmon",
    "cap_bpf",
    "cap_checkpoint_restore",
];

const ALL: u64 = (1 << NAMES.len()) - 1;
const OPERATORS: [char; 3] = ['=', '+', '-'];

#[derive(Default)]
struct Sets {
    effective: u64,
    inheritable: u64,
    permitted: u64,
}

/// The value of `security.capability` for clauses such as `cap_net_raw,cap_net_admin=ep`.
pub(super) fn encode(text: &str) -> Result<Vec<u8>, String> {
    let mut sets = Sets::default();
    for clause in text.split_ascii_whitespace() {
        sets.apply(clause)?;
    }
    let Sets { effective, inheritable, permitted } = sets;
    if effective != 0 && (permitted | inheritable) & !effective != 0 {
        return Err("a file has one effective flag, so give `e` to all of its capabilities or to none".into());
    }
    let mut value = (REVISION | u32::from(effective != 0)).to_le_bytes().to_vec();
    for half in [0..4, 4..8] {
        value.extend(&permitted.to_le_bytes()[half.clone()]);
        value.extend(&inheritable.to_le_bytes()[half]);
    }
    Ok(value)
}

impl Sets {
    fn apply(&mut self, clause: &str) -> Result<(), String> {
        let malformed =
            || format!("{} is not a clause such as `cap_net_raw,cap_net_admin=ep`", quote(clause));
        let (names, actions) = clause.split_at(clause.find(OPERATORS).ok_or_else(malformed)?);
        let mask = match names {
            "" if actions.rfind(OPERATORS) == Some(0) && actions.starts_with('=') => ALL,
            "" => return Err(malformed()),
            _ => names.split(',').try_fold(0, |mask, name| bits(name).map(|bits| mask | bits))?,
        };
        for ((at, operator), flags) in actions.match_indices(OPERATORS).zip(actions.split(OPERATORS).skip(1))
        {
            let valid = if operator == "=" { at == 0 } else { !flags.is_empty() };
            if !valid || !flags.chars().all(|flag| "eip".contains(flag)) {
                return Err(malformed());
            }
            for (flag, set) in
                [('e', &mut self.effective), ('i', &mut self.inheritable), ('p', &mut self.permitted)]
            {
                match (operator, flags.contains(flag)) {
                    ("=" | "+", true) => *set |= mask,
                    ("=", false) | ("-", true) => *set &= !mask,
                    _ => {}
                }
            }
        }
        Ok(())
    }
}

fn bits(name: &str) -> Result<u64, String> {
    if name.eq_ignore_ascii_case("all") {
        return Ok(ALL);
    }
    // `setcap` reads a leading zero as octal, so taking it as decimal would grant something else.
    let number = || name.parse().ok().filter(|&bit: &usize| bit < 64 && bit.to_string() == name);
    match NAMES.iter().position(|known| known.eq_ignore_ascii_case(name)).or_else(number) {
        Some(bit) => Ok(1 << bit),
        None => Err(match nearest(name, NAMES) {
            Some(known) => format!("unknown capability {}; did you mean `{known}`?", quote(name)),
            None => format!("unknown capability {}; `man 7 capabilities` lists them", quote(name)),
        }),
    }
}
