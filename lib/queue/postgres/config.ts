import type { ConnectionOptions as TlsOptions } from 'node:tls'
import type { ClientConfig } from 'pg'
import { loadPg } from '../bullmq/peers'
import { APP_ONLY_PARAMETERS } from './settings'

// Takes from the option `connection` what pg needs to reach the server.

/** What pg reads both from an object and from the parameters of a URL. */
const SHARED_KEYS = [
  'host', 'port', 'user', 'password', 'ssl', 'sslnegotiation', 'options',
  'application_name', 'fallback_application_name', 'client_encoding', 'replication'
]

const OBJECT_KEYS = [...SHARED_KEYS, 'connectionString', 'database', 'enableChannelBinding']

/** The parameters by which a URL switches TLS on, and which pg lets replace the option `ssl` as a whole. */
const TLS_PARAMETERS = ['ssl', 'sslmode', 'sslcert', 'sslkey', 'sslrootcert']

const URL_PARAMETERS = [...SHARED_KEYS, ...TLS_PARAMETERS, 'uselibpqcompat']

export interface PostgresConfig {
  readonly config: ClientConfig
  /** The names of the options and parameters that have no effect, and that the user may have expected to have one. */
  readonly ignored: string[]
}

export function toClientConfig (given: ClientConfig): PostgresConfig {
  // Each is read by its name, because pg hides the password in its own objects from a spread.
  const config: ClientConfig = Object.fromEntries(OBJECT_KEYS.map((key) => [key, Reflect.get(given, key)]))
  const ignored = unknownAmong(Object.keys(given), OBJECT_KEYS)
  const url = config.connectionString?.trim()
  if (url === undefined) return { config, ignored }

  const parameters = new URLSearchParams(splitAtQuery(url).query)
  ignored.push(...unknownAmong([...parameters.keys()], URL_PARAMETERS))
  // In the URL, `options` would take the place of those with which the pool chooses the schema.
  config.options = parameters.get('options') ?? config.options
  config.connectionString = withoutParameters(url, ['options', ...APP_ONLY_PARAMETERS])

  if (typeof config.ssl === 'object' && config.ssl !== null) {
    config.ssl = mergeTls(url, config.ssl)
    config.connectionString = withoutParameters(config.connectionString, TLS_PARAMETERS)
  }
  return { config, ignored }
}

function unknownAmong (names: string[], known: string[]): string[] {
  return names.filter((name) => !known.includes(name) && !APP_ONLY_PARAMETERS.includes(name))
}

/** A provider's URL often has `sslmode=require`, for which pg would drop the CA that is given beside it. */
function mergeTls (url: string, given: TlsOptions): TlsOptions | false {
  const { Client } = loadPg()
  // pg's types say that this is a boolean, but it has the options that apply.
  const fromUrl = new Client({ connectionString: url, ssl: {} }).ssl as boolean | TlsOptions
  if (fromUrl === false) return false
  const base = fromUrl === true ? {} : fromUrl
  // pg hides `key` from a spread, in every object that it has been given.
  return { ...base, ...given, key: given.key ?? base.key }
}

/** The URL is taken apart as text, because pg accepts some that `new URL` refuses or would change. */
function splitAtQuery (url: string): { base: string, query: string } {
  const [base, ...rest] = url.split('?')
  return { base: base!, query: rest.join('?') }
}

function withoutParameters (url: string, names: string[]): string {
  const { base, query } = splitAtQuery(url)
  const kept = query.split('&').filter((pair) => !names.includes(pair.split('=')[0]!))
  return `${base}?${kept.join('&')}`
}
