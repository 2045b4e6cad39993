#include "common/auth/certificates.h"

#include <glib.h>
#include <inttypes.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <string.h>

#include "common/base/address.h"
#include "common/env/clock.h"

G_DEFINE_AUTOPTR_CLEANUP_FUNC(BIO, BIO_free)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EVP_PKEY, EVP_PKEY_free)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(GENERAL_NAMES, GENERAL_NAMES_free)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(X509, X509_free)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(X509_REQ, X509_REQ_free)

/* Certificates are dated back, so that a machine whose clock is behind accepts a new one. The
 * authority's is good at any date, since it outlives the clock that it was made by. */
static const long BACKDATED_SECONDS = 366L * 24 * 3600;
#define NEVER "99991231235959Z" /* RFC 5280, 4.1.2.5 */

/* Leaves OpenSSL's error queue empty: libcurl would take what is in it for its own. */
static int fail(struct error *error, int code, const char *what)
{
    const char *reason = ERR_reason_error_string(ERR_peek_last_error());
    ERR_clear_error();
    return reason ? error_set(error, code, "%s (%s)", what, reason)
                  : error_set(error, code, "%s", what);
}

static char *text_of(BIO *memory)
{
    char *data = NULL;
    long length = BIO_get_mem_data(memory, &data);
    return g_strndup(data, (gsize)length);
}

/* The empty passphrase keeps OpenSSL from asking for one on the terminal. */
static EVP_PKEY *read_key(const char *text)
{
    g_autoptr(BIO) in = BIO_new_mem_buf(text, -1);
    return PEM_read_bio_PrivateKey(in, NULL, NULL, "");
}

static X509 *read_certificate(const char *text)
{
    g_autoptr(BIO) in = BIO_new_mem_buf(text, -1);
    return PEM_read_bio_X509(in, NULL, NULL, "");
}

static char *write_key(EVP_PKEY *key)
{
    g_autoptr(BIO) out = BIO_new(BIO_s_secmem());
    INVARIANT(PEM_write_bio_PrivateKey(out, key, NULL, NULL, 0, NULL, NULL));
    return text_of(out);
}

static char *write_certificate(X509 *certificate)
{
    g_autoptr(BIO) out = BIO_new(BIO_s_mem());
    INVARIANT(PEM_write_bio_X509(out, certificate));
    return text_of(out);
}

void certified_key_clear(struct certified_key *pair)
{
    if (pair->key)
        OPENSSL_cleanse(pair->key, strlen(pair->key));
    g_clear_pointer(&pair->key, g_free);
    g_clear_pointer(&pair->certificate, g_free);
}

static bool add_to_subject(X509 *certificate, const char *field, const char *value)
{
    return X509_NAME_add_entry_by_txt(X509_get_subject_name(certificate), field, MBSTRING_UTF8,
                                      (const unsigned char *)value, -1, -1, 0);
}

static bool add_extension(X509 *certificate, X509 *issuer, int kind, const char *value)
{
    X509V3_CTX context;
    X509V3_set_ctx(&context, issuer, certificate, NULL, NULL, 0);
    X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, &context, kind, value);
    bool added = extension && X509_add_ext(certificate, extension, -1);
    X509_EXTENSION_free(extension);
    return added;
}

/* What every certificate has. The subject must be set first, since it may be the issuer. */
static bool fill_in(X509 *certificate, EVP_PKEY *key, X509 *issuer, int64_t now)
{
    return X509_set_version(certificate, X509_VERSION_3) &&
           ASN1_INTEGER_set_uint64(X509_get_serialNumber(certificate), random_id()) &&
           ASN1_TIME_set(X509_getm_notBefore(certificate), (time_t)(now - BACKDATED_SECONDS)) &&
           X509_set_issuer_name(certificate, X509_get_subject_name(issuer)) &&
           X509_set_pubkey(certificate, key) &&
           add_extension(certificate, issuer, NID_subject_key_identifier, "hash");
}

int certificate_make_authority(uint64_t cluster, struct certified_key *authority,
                               struct error *error)
{
    g_autoptr(EVP_PKEY) key = EVP_EC_gen("P-256");
    g_autoptr(X509) made = X509_new();
    g_autofree char *name = g_strdup_printf("gfsfs cluster %016" PRIx64, cluster);
    if (!key || !made || !add_to_subject(made, "CN", name) || !fill_in(made, key, made, 0) ||
        !ASN1_TIME_set_string(X509_getm_notAfter(made), NEVER) ||
        !add_extension(made, made, NID_basic_constraints, "critical,CA:TRUE,pathlen:0") ||
        !add_extension(made, made, NID_key_usage, "critical,keyCertSign,cRLSign") ||
        !X509_sign(made, key, EVP_sha256()))
        return fail(error, -EIO, "cannot make the certificate authority");
    *authority = (struct certified_key){write_key(key), write_certificate(made)};
    return 0;
}

/* Both have one name, so this link does not count against the path length of `former`. */
int certificate_make_bridge(const struct certified_key *former, const char *heir, char **bridge,
                            struct error *error)
{
    g_autoptr(X509) issuer = read_certificate(former->certificate), made = read_certificate(heir);
    g_autoptr(EVP_PKEY) key = read_key(former->key);
    if (!issuer || !made || !key ||
        !ASN1_INTEGER_set_uint64(X509_get_serialNumber(made), random_id()) ||
        !add_extension(made, issuer, NID_authority_key_identifier, "keyid:always") ||
        !X509_sign(made, key, EVP_sha256()))
        return fail(error, -EIO, "cannot sign the new certificate authority");
    *bridge = write_certificate(made);
    return 0;
}

int certificate_make_request(char **key, char **request, struct error *error)
{
    g_autoptr(EVP_PKEY) new = EVP_EC_gen("P-256");
    g_autoptr(X509_REQ) made = X509_REQ_new();
    g_autoptr(BIO) out = BIO_new(BIO_s_mem());
    if (!new || !made || !X509_REQ_set_pubkey(made, new) ||
        !X509_REQ_sign(made, new, EVP_sha256()) || !PEM_write_bio_X509_REQ(out, made))
        return fail(error, -EIO, "cannot make a certificate request");
    *key = write_key(new);
    *request = text_of(out);
    return 0;
}

/* NULL unless `name` is an IP address or a host name; so no wildcard passes. */
static GENERAL_NAME *general_name(const char *name)
{
    ASN1_OCTET_STRING *numeric = a2i_IPADDRESS(name);
    ASN1_OCTET_STRING_free(numeric);
    if (!numeric && (strpbrk(name, ":[") || address_parse(name, 0, &(struct address){0}, NULL) < 0))
        return NULL;
    return a2i_GENERAL_NAME(NULL, NULL, NULL, numeric ? GEN_IPADD : GEN_DNS, name, 0);
}

static int add_names(X509 *certificate, const char *const *names, struct error *error)
{
    g_autoptr(GENERAL_NAMES) list = GENERAL_NAMES_new();
    int count = 0;
    for (; names[count]; count++) {
        GENERAL_NAME *name = general_name(names[count]);
        if (!name)
            return error_set(error, -EINVAL, "\"%.100s\" is not a host name or an IP address",
                             names[count]);
        INVARIANT(sk_GENERAL_NAME_push(list, name));
    }
    if (count == 0 || count > CERTIFICATE_NAMES_MAX)
        return error_set(error, -EINVAL, "a certificate carries 1 to %d names, not %d",
                         CERTIFICATE_NAMES_MAX, count);
    INVARIANT(X509_add1_ext_i2d(certificate, NID_subject_alt_name, list, 0, 0) == 1);
    return 0;
}

int certificate_sign(const struct certified_key *authority, const char *request,
                     const struct certificate_terms *terms, char **certificate, struct error *error)
{
    g_autoptr(X509) issuer = read_certificate(authority->certificate);
    g_autoptr(EVP_PKEY) issuer_key = read_key(authority->key);
    if (!issuer || !issuer_key)
        return fail(error, -EIO, "cannot read the certificate authority");
    g_autoptr(BIO) in = BIO_new_mem_buf(request, -1);
    g_autoptr(X509_REQ) asked = PEM_read_bio_X509_REQ(in, NULL, NULL, "");
    EVP_PKEY *key = asked ? X509_REQ_get0_pubkey(asked) : NULL;
    if (!key || X509_REQ_verify(asked, key) != 1)
        return fail(error, -EINVAL, "not a certificate request that is signed by its own key");

    g_autoptr(X509) made = X509_new();
    int code = add_names(made, terms->names, error);
    if (code)
        return code;
    /* Without a digest, OpenSSL takes the one that suits the key: an operator's may be Ed25519. */
    if (!add_to_subject(made, "OU", terms->unit) || !fill_in(made, key, issuer, terms->issued) ||
        !ASN1_TIME_set(X509_getm_notAfter(made), (time_t)terms->expires) ||
        !add_extension(made, issuer, NID_authority_key_identifier, "keyid,issuer") ||
        !add_extension(made, issuer, NID_basic_constraints, "critical,CA:FALSE") ||
        !add_extension(made, issuer, NID_key_usage, "critical,digitalSignature") ||
        !add_extension(made, issuer, NID_ext_key_usage, "serverAuth") ||
        !X509_sign(made, issuer_key, NULL))
        return fail(error, -EIO, "cannot sign the certificate");
    g_autofree char *own = write_certificate(made);
    bool is_root = X509_self_signed(issuer, false) == 1;
    *certificate = g_strconcat(own, is_root ? NULL : authority->certificate, NULL);
    ERR_clear_error();
    return 0;
}

int certified_key_check(const struct certified_key *pair, struct certificate_facts *facts,
                        struct error *error)
{
    g_autoptr(X509) certificate = read_certificate(pair->certificate);
    struct tm expiry;
    if (!certificate || !ASN1_TIME_to_tm(X509_get0_notAfter(certificate), &expiry))
        return fail(error, -EINVAL, "the certificate is not in PEM form");
    g_autoptr(EVP_PKEY) key = read_key(pair->key);
    if (!key)
        return fail(error, -EINVAL, "the key is not in PEM form, or has a passphrase");
    if (X509_check_private_key(certificate, key) != 1)
        return fail(error, -EINVAL, "the key does not belong to the certificate");
    if (facts)
        *facts = (struct certificate_facts){timegm(&expiry), X509_check_ca(certificate) != 0};
    ERR_clear_error();
    return 0;
}

int certificate_extract_authorities(const char *text, char **certificates, struct error *error)
{
    g_autoptr(BIO) in = BIO_new_mem_buf(text, -1), out = BIO_new(BIO_s_mem());
    for (X509 *each; (each = PEM_read_bio_X509(in, NULL, NULL, "")); X509_free(each))
        INVARIANT(PEM_write_bio_X509(out, each));
    if (ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE || BIO_pending(out) == 0)
        return fail(error, -EINVAL, "it does not hold certificates in PEM form");
    ERR_clear_error();
    *certificates = text_of(out);
    return 0;
}
