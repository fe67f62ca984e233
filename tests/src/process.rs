//! A process of the lab, with its output. It is killed when dropped.

use std::{
    fs,
    process::{Child, Command, ExitStatus},
};

use anyhow::{Context, Result, bail};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tempfile::NamedTempFile;

use crate::{wait_for, wait_until};

pub struct Process {
    child: Child,
    output: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let output = NamedTempFile::new()?;
        command.stdout(output.as_file().try_clone()?).stderr(output.as_file().try_clone()?);
        let child =
            command.spawn().with_context(|| format!("{command:?} (see `cargo xtask setup`)"))?;
        Ok(Self { child, output })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Standard output and standard error so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path()).unwrap_or_default()).into_owned()
    }

    pub fn wait_for_output(&mut self, text: &str) -> Result<()> {
        let waited = wait_until(&format!("{text:?}"), || {
            let ended = self.child.try_wait()?;
            match (self.output().contains(text), ended) {
                (false, Some(status)) => bail!("no {text:?} before the end ({status})"),
                (found, _) => Ok(found),
            }
        });
        waited.with_context(|| self.output())
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.child.id() as i32), signal)?)
    }

    pub fn has_ended(&mut self) -> Result<bool> {
        Ok(self.child.try_wait()?.is_some())
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("the process to end", || Ok(self.child.try_wait()?)).with_context(|| self.output())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
