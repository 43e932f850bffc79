//! An image's `config`: how a runtime starts it.

use super::error::{Checked, quote};
use super::plan::ConfigPlan;
use super::value::Value;
use super::{keys, scalar};

pub(super) fn read(value: &Value) -> Checked<ConfigPlan> {
    let table = value.table(&keys::CONFIG)?;
    let working_dir = table.one_of(&["working-dir", "workdir"], "they are two names for one key")?;
    let labels = table.read("labels", |labels| labels.pairs()?.iter().map(pair).collect())?;
    Ok(ConfigPlan {
        entrypoint: table.read("entrypoint", |words| words.list(text))?,
        cmd: table.read("cmd", |words| words.list(text))?,
        env: table.read("env", environment)?.unwrap_or_default(),
        user: table.read("user", user)?,
        working_dir: working_dir.map(absolute_path).transpose()?,
        stop_signal: table.read("stop-signal", signal)?,
        labels: labels.unwrap_or_default(),
        exposed_ports: table.list("exposed-ports", port)?,
        volumes: table.list("volumes", absolute_path)?,
    })
}

fn text(value: &Value) -> Checked<String> {
    value.c_string().map(str::to_owned)
}

fn pair(value: &Value) -> Checked<(String, String)> {
    if value.raw().is_table() {
        return Err(value.key_fault("put a name that has dots in quotes, as in `\"org.example.team\"`"));
    }
    if value.key.is_empty() || value.key.contains('\0') {
        return Err(value.key_fault("a name cannot be empty or hold a NUL character"));
    }
    Ok((value.key.to_owned(), text(value)?))
}

fn environment(value: &Value) -> Checked<Vec<String>> {
    if !value.raw().is_table() {
        return value.list(|variable| match variable.c_string()?.find('=') {
            Some(1..) => text(variable),
            _ => Err(variable.must_be("a list of `\"NAME=VALUE\"`, or a table")),
        });
    }
    let assignment = |variable: &Value| match pair(variable)? {
        (name, _) if name.contains('=') => {
            Err(variable.key_fault(format!("the variable name {} cannot hold `=`", quote(&name))))
        }
        (name, value) => Ok(format!("{name}={value}")),
    };
    value.pairs()?.iter().map(assignment).collect()
}

fn user(value: &Value) -> Checked<String> {
    if value.raw().is_integer() { Ok(scalar::id(value)?.to_string()) } else { text(value) }
}

fn signal(value: &Value) -> Checked<String> {
    if value.raw().is_integer() { Ok(value.integer(1..=64)?.to_string()) } else { text(value) }
}

fn absolute_path(value: &Value) -> Checked<String> {
    match scalar::path_text(value)? {
        path if path.starts_with('/') => Ok(path.to_owned()),
        path => Err(value.fault(format!("{} must start with `/`", quote(path)))),
    }
}

fn port(value: &Value) -> Checked<String> {
    let text = value.as_integer().map(|number| number.to_string());
    let text = text.as_deref().or(value.raw().as_str()).unwrap_or_default().to_ascii_lowercase();
    let (number, protocol) = text.split_once('/').unwrap_or((&text, "tcp"));
    match (number.parse::<u16>(), protocol) {
        (Ok(number @ 1..), "tcp" | "udp" | "sctp") => Ok(format!("{number}/{protocol}")),
        _ => Err(value.must_be("a list of ports from 1 to 65535, such as `80` or `\"53/udp\"`")),
    }
}
