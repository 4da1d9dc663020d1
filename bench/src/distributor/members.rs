//! Members of a distributor, without the thread that each `afsp::Member` has. A group is an exercise.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Arc, Mutex};

use afsp::{Auth, Channel, Filter, Keys, Space, Status};
use afsp_proto::NodeId;
use afsp_proto::host::Host;
use anyhow::{Context, Result, anyhow, bail};
use distributor::client::{Choice, Client, Sender};
use testbed::{CHANNEL, PATIENCE};
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::ADDRESS;
use super::load::{Protocol, Publisher, Subscriber};

pub struct Distributor {
    auth: Auth,
    channel: Channel,
}

pub struct Member {
    client: Client,
    host: Mutex<Host>,
}

impl Distributor {
    pub fn new(keys: Option<&Path>) -> Result<Self> {
        let auth = keys.map(Keys::load).transpose()?.map_or(Auth::None, Auth::Keys);
        Ok(Self { auth, channel: Channel { address: CHANNEL.into(), space: Space::load("dis")? } })
    }

    async fn join(&self, filter: Filter) -> Result<Member> {
        let choice = Choice { named: vec![ADDRESS.into()], ..Choice::default() };
        let mut host = Host::new(NodeId::random()?, self.auth.clone());
        host.subscribe(&self.channel, filter, [])?;
        let Channel { address, .. } = self.channel;
        let mut member =
            Member { client: Client::new(address, choice, &self.auth), host: host.into() };
        let in_force = async {
            while !member.host.get_mut().is_ok_and(|host| host.status(address) == Status::InForce) {
                let Member { client, host } = &mut member;
                poll_fn(|context| client.poll(context, host, |_, _| {})).await;
            }
        };
        if timeout(PATIENCE, in_force).await.is_err() {
            bail!("a subscription is not in force: {:?}", member.client.sender().distributor());
        }
        Ok(member)
    }
}

impl Protocol for Distributor {
    type Subscriber = Member;
    type Publisher = Arc<Sender>;

    async fn subscriber(&self, group: usize) -> Result<Member> {
        self.join(Filter::parse(&format!("exercise = {}", group + 1), &self.channel.space)?).await
    }

    async fn publisher(&self) -> Result<Arc<Sender>> {
        let mut member = self.join(Filter::default()).await?;
        let sender = member.client.sender().clone();
        spawn_local(async move { while member.receive(|_| Ok(())).await.is_ok() {} });
        Ok(sender)
    }
}

impl Publisher for Arc<Sender> {
    async fn publish(&mut self, updates: &[(usize, Vec<u8>)]) -> Result<()> {
        for (_, payload) in updates {
            loop {
                let room = self.room();
                match self.send(payload) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {
                        timeout(PATIENCE, room).await.context("the publisher is stuck")?
                    }
                    outcome => break outcome?,
                }
            }
        }
        Ok(())
    }
}

impl Subscriber for Member {
    async fn receive(&mut self, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut failure = None;
        let mut deliver = |_, payload: &[u8]| failure = failure.take().or(each(payload).err());
        poll_fn(|context| self.client.poll(context, &self.host, &mut deliver)).await;
        let lost = || self.client.sender().distributor().err().map(|why| anyhow!(why));
        failure.or_else(lost).map_or(Ok(()), Err)
    }
}
