//! The things that can be done to the nodes and links of a network.

use afsp_proto::host::Host;
use afsp_proto::host::Status;
use afsp_proto::router::Router;
use afsp_proto::{Attachment, NodeId, Port};
use rand::RngExt;

use super::{HostBox, Nic, Node, Plane, Region, RouterBox, Wish, World, channel, group, ms};

impl World {
    /// Starts every router, and gives the network time to form.
    pub fn boot(&mut self) {
        self.start_routers();
        self.run(ms(2000));
    }

    pub fn start_routers(&mut self) {
        (0..self.routers.len()).for_each(|router| self.start(Node::Router(router)));
    }

    /// Starts a new run of a node. One that was running has crashed.
    pub fn start(&mut self, node: Node) {
        self.crash(node);
        let id = NodeId(self.rng.random());
        let nics = match node {
            Node::Router(router) => {
                let router = &mut self.routers[router];
                router.running = Some(Router::new(id, router.config.clone()).unwrap());
                router.run = (id, 0);
                router.planes = router.config.channels.iter().map(|_| Plane::default()).collect();
                router.nics.clone()
            }
            Node::Host(host) => {
                let host = &mut self.hosts[host];
                (host.node, host.running) = (id, Some(Host::new(id, host.auth.clone())));
                vec![host.nic]
            }
        };
        nics.into_iter().for_each(|nic| self.set_carrier(nic, self.nics[nic].carrier));
    }

    /// Ends a router's run, and leaves its data plane forwarding.
    pub fn abandon(&mut self, router: usize) {
        self.agenda.forget(Node::Router(router));
        self.routers[router].running = None;
    }

    /// Starts the run that succeeds an abandoned one. If that is still running, this is a reload.
    pub fn succeed(&mut self, router: usize) {
        self.agenda.forget(Node::Router(router));
        let last = self.routers[router].running.take();
        let RouterBox { config, running, standby, run, nics, .. } = &mut self.routers[router];
        run.1 += 1;
        let successor = running.insert(Router::new(run.0, config.clone()).unwrap());
        successor.succeed(self.now, run.1);
        last.iter().for_each(|last| successor.inherit(last));
        successor.loaded();
        *standby = Some(config.channels.iter().map(|_| Plane::default()).collect());
        nics.clone().into_iter().for_each(|nic| self.set_carrier(nic, self.nics[nic].carrier));
    }

    pub fn crash(&mut self, node: Node) {
        self.agenda.forget(node);
        match node {
            Node::Router(router) => {
                let router = &mut self.routers[router];
                (router.running, router.planes, router.standby) = (None, Vec::new(), None);
            }
            Node::Host(host) => {
                let host = &mut self.hosts[host];
                (host.running, host.member, host.wish, host.supply) = Default::default();
            }
        }
    }

    /// Stops a node, which says goodbye.
    pub fn stop(&mut self, node: Node) {
        let goodbyes = match node {
            Node::Router(router) => self.routers[router].running.take().as_mut().map(Router::leave),
            Node::Host(host) => self.hosts[host].running.as_mut().map(Host::leave),
        };
        self.transmit(node, goodbyes.unwrap_or_default());
        self.crash(node);
    }

    pub fn set_carrier(&mut self, nic: usize, carrier: bool) {
        self.nics[nic].carrier = carrier;
        let (now, Nic { node, port, address, mac, .. }) = (self.now, self.nics[nic].clone());
        let v4 = self.nics[nic].has_address.then_some(address);
        let attachment = carrier.then_some(Attachment { v4, v6: None, mac });
        match node {
            _ if !self.is_running(node) => {}
            Node::Router(router) => self.router(router).attach(now, port, attachment),
            Node::Host(host) => self.host(host).attach(now, port, attachment),
        }
    }

    /// Changes the carrier at every end of a link.
    pub fn set_link(&mut self, link: usize, carrier: bool) {
        self.links[link].nics.clone().into_iter().for_each(|nic| self.set_carrier(nic, carrier));
    }

    pub fn is_running(&self, node: Node) -> bool {
        match node {
            Node::Router(router) => self.routers[router].running.is_some(),
            Node::Host(host) => self.hosts[host].running.is_some(),
        }
    }

    /// A running router, which will act on whatever is done to it.
    pub fn router(&mut self, router: usize) -> &mut Router {
        self.prod(Node::Router(router));
        self.routers[router].running.as_mut().unwrap()
    }

    /// The same for a host.
    pub fn host(&mut self, host: usize) -> &mut Host {
        self.prod(Node::Host(host));
        self.hosts[host].running.as_mut().unwrap()
    }

    pub fn subscribe(&mut self, host: usize, wish: impl Into<Wish>) {
        let (channel, wish) = (channel(self.hosts[host].channel), wish.into());
        let [boxes, except] =
            [&wish.regions, &wish.except].map(|all| all.iter().map(Region::hyperbox));
        self.host(host).subscribe(&channel, boxes, except).unwrap();
        self.hosts[host].wish = wish;
    }

    pub fn supply(&mut self, host: usize, regions: Vec<Region>) {
        let channel = channel(self.hosts[host].channel);
        self.host(host).supply(&channel, regions.iter().map(Region::hyperbox)).unwrap();
        self.hosts[host].supply = regions;
    }

    pub fn withdraw(&mut self, host: usize) {
        let address = group(self.hosts[host].channel);
        self.host(host).withdraw(address);
        (self.hosts[host].wish, self.hosts[host].supply) = Default::default();
    }

    /// Gives a router that has not started a standing interest in its first channel.
    pub fn add_interest(&mut self, router: usize, port: Port, region: Region) {
        let filter = [region.hyperbox()].into_iter().collect();
        self.routers[router].config.channels[0].interests.push((port, filter));
    }

    pub fn status(&self, host: usize) -> Status {
        let HostBox { running, channel, .. } = &self.hosts[host];
        running.as_ref().unwrap().status(group(*channel))
    }
}
