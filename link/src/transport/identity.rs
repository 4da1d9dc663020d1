//! TLS identities that are derived from shared secrets, since rustls has no pre-shared keys.
//!
//! Each secret seeds an Ed25519 key. An end presents its first as a raw public key (RFC 7250), and
//! accepts any that it can derive itself.

use std::sync::Arc;

use quinn::crypto::rustls::{NoInitialCipherSuite, QuicClientConfig, QuicServerConfig};
use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, ring, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName,
    Error, ServerConfig, SignatureScheme,
};

/// These name the protocol and its version (RFC 7301).
const LINK_ALPN: &[u8] = b"afsp-link/1";
const MEMBER_ALPN: &[u8] = b"afsp-member/1";
/// What comes before the seed in an Ed25519 private key (RFC 8410, 7).
const PKCS8_PREFIX: [u8; 16] = [0x30, 46, 2, 1, 0, 0x30, 5, 6, 3, 43, 101, 112, 4, 34, 4, 32];
/// The alert that rustls sends for a key that is not accepted.
pub(super) const ALERT: AlertDescription = AlertDescription::AccessDenied;
/// TLS wants a name, but none is sent or checked.
pub(super) const SERVER_NAME: &str = "afspd";

/// An end's own key, and those that it accepts.
#[derive(Clone)]
pub struct Identity {
    pub(super) quic_client: Arc<QuicClientConfig>,
    pub(super) quic_server: Arc<QuicServerConfig>,
    pub(super) client: Arc<ClientConfig>,
    pub(super) server: Arc<ServerConfig>,
    verifier: Arc<Verifier>,
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        self.verifier.keys == other.verifier.keys
    }
}

impl Identity {
    /// It presents the key of the first seed. There must be one.
    pub fn new(seeds: &[[u8; 32]]) -> Result<Self, Error> {
        Self::for_protocol(LINK_ALPN, seeds)
    }

    /// That of a distributor and its members who share one key.
    pub fn of_member(seed: [u8; 32]) -> Result<Self, Error> {
        Self::for_protocol(MEMBER_ALPN, &[seed])
    }

    /// One that nobody else accepts, for a router that has no keys.
    pub fn random() -> Result<Self, Error> {
        let mut seed = [0; 32];
        provider().secure_random.fill(&mut seed)?;
        Self::new(&[seed])
    }

    fn for_protocol(alpn: &[u8], seeds: &[[u8; 32]]) -> Result<Self, Error> {
        let derive = |seed: &[u8; 32]| {
            let der = PrivatePkcs8KeyDer::from([&PKCS8_PREFIX[..], seed].concat());
            let key = ring::sign::any_eddsa_type(&der)?;
            let public = key.public_key().ok_or(Error::NoCertificatesPresented)?.to_vec();
            Ok(Arc::new(CertifiedKey::new(vec![public.into()], key)))
        };
        let keys = seeds.iter().map(derive).collect::<Result<Vec<_>, Error>>()?;
        let own = keys.first().ok_or(Error::NoCertificatesPresented)?;
        let provider = provider();
        let verifier = Arc::new(Verifier {
            keys: keys.iter().flat_map(|key| key.cert.clone()).collect(),
            algorithms: provider.signature_verification_algorithms,
        });
        let (provider, versions) = (Arc::new(provider), [&rustls::version::TLS13]);

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                own.clone(),
            )));
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(own.clone())));
        (client.alpn_protocols, server.alpn_protocols) = (vec![alpn.into()], vec![alpn.into()]);
        // A resumed session would skip the check of the key.
        (client.enable_sni, server.send_tls13_tickets) = (false, 0);
        let (client, server) = (Arc::new(client), Arc::new(server));
        let unfit = |error: NoInitialCipherSuite| Error::General(error.to_string());
        let quic_client = QuicClientConfig::try_from(client.clone()).map_err(unfit)?.into();
        let quic_server = QuicServerConfig::try_from(server.clone()).map_err(unfit)?.into();
        Ok(Self { quic_client, quic_server, client, server, verifier })
    }

    pub(super) fn accepts(&self, key: &CertificateDer) -> bool {
        self.verifier.check(key).is_ok()
    }
}

fn provider() -> CryptoProvider {
    #[expect(deprecated, reason = "the post-quantum provider takes minutes to build")]
    let mut provider = ring::default_provider();
    // The quickest, where the processor has AES.
    provider.cipher_suites.sort_by_key(|it| *it != ring::cipher_suite::TLS13_AES_128_GCM_SHA256);
    provider
}

#[derive(Debug)]
struct Verifier {
    keys: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn check(&self, key: &CertificateDer) -> Result<(), Error> {
        let is_known = self.keys.iter().any(|known| known == key);
        is_known.then_some(()).ok_or(CertificateError::ApplicationVerificationFailure.into())
    }
}

/// The methods that rustls's two traits have alike.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let key = &key.as_ref().into();
            verify_tls13_signature_with_raw_key(message, key, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Verifier {
    verify_signatures!();

    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for Verifier {
    verify_signatures!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }
}
