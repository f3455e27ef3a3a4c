import { MissingPeer, UnsupportedBullMq } from '../jobs/errors'

// Loads the optional peers. Each `require` names its package and stands in a `try` of its own.
// A bundler then includes the package if it is installed, and does not fail if it is not.

const EARLIEST_VERSIONS = { bullmq: '6.7', ioredis: '5', pg: '8.10' }

export type BullMq = typeof import('bullmq')

/** The package with which BullMQ reaches its server. */
export type Driver = 'ioredis' | 'pg'

type Peer = keyof typeof EARLIEST_VERSIONS

/** A package, or the error with which `require` has failed. */
type Loaded = { module: any, version: string | undefined } | { cause: unknown }

export function loadBullMq (driver: Driver): BullMq {
  let loaded: Loaded
  try {
    loaded = { module: require('bullmq'), version: require('bullmq/package.json').version }
  } catch (cause) {
    loaded = { cause }
  }
  return moduleOrThrow('bullmq', `bullmq ${driver}`, loaded)
}

export function loadIoredis (): typeof import('ioredis').Redis {
  let loaded: Loaded
  try {
    loaded = { module: require('ioredis'), version: require('ioredis/package.json').version }
  } catch (cause) {
    loaded = { cause }
  }
  return moduleOrThrow('ioredis', 'bullmq ioredis', loaded).default
}

export function loadPg (): typeof import('pg') {
  let loaded: Loaded
  try {
    loaded = { module: require('pg'), version: versionOfPg() }
  } catch (cause) {
    loaded = { cause }
  }
  return moduleOrThrow('pg', 'bullmq pg', loaded)
}

/** pg 8.15.0 to 8.16.0 do not export their package.json. Every version that is too old does. */
function versionOfPg (): string | undefined {
  try {
    return require('pg/package.json').version
  } catch {
    return undefined
  }
}

/** Returns the module, or throws an error that says what to install. */
function moduleOrThrow (peer: Peer, toInstall: string, loaded: Loaded): any {
  const earliest = EARLIEST_VERSIONS[peer]
  if ('cause' in loaded) {
    const error = new MissingPeer(peer, earliest, 'it could not be loaded', toInstall)
    throw Object.assign(error, { cause: loaded.cause })
  }

  const { module, version } = loaded
  const isTooOld = version !== undefined && version.localeCompare(earliest, 'en', { numeric: true }) < 0
  if (isTooOld) throw new MissingPeer(peer, earliest, `${version} is installed`, `${peer}@latest`)
  return module
}

/** Checks that BullMQ has the methods that we override, which would otherwise go uncalled in silence. */
export function expectMethods (Class: { prototype: any } | undefined, name: string, methods: string[]): void {
  const missing = methods.find((method) => typeof Class?.prototype[method] !== 'function')
  if (missing !== undefined) throw new UnsupportedBullMq(`the method ${name}#${missing}`)
}
